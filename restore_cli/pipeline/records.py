"""The records that pass between the stages: an `Inspection` leads to a `Prepared`, and an attempt to a `Result`.

An "attempt" is one choice of the penalty's weight, with the solve and the review that follow. A "recording" is one
channel of one frame, or a frame's jointly solved colours, with its PSF and noise. A "camera" is a detector's gain,
read noise and offset. "Flaws" are pixels that would mislead the fit, such as hot or clipped ones.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from restore_cli.data.image import Image
from restore_cli.data.quality import Reference
from restore_cli.data.stack import Stack, Window
from restore_cli.data.tile_files import Perform, in_turn
from restore_cli.data.volume import Volume
from restore_cli.kernels import Array
from restore_cli.model.psf import Psf
from restore_cli.options.request import Request
from restore_cli.pipeline.auto.traits import Traits
from restore_cli.pipeline.memory import SCIPY_BYTES
from restore_cli.pipeline.progress import Progress
from restore_cli.pipeline.solve_log import Entry
from restore_cli.pipeline.tile_job import TileRecord
from restore_cli.pipeline.tile_sizes import Tiling
from restore_cli.pipeline.workers import Workers
from restore_cli.stages.confidence.summary import Summary
from restore_cli.stages.inspect.calibration import Calibration
from restore_cli.stages.inspect.findings import Findings
from restore_cli.stages.inspect.recording import Recording
from restore_cli.stages.review import Review
from restore_cli.stages.weight import Tuned


def _cannot_allocate_pixels(shape: tuple[int, ...]) -> Stack:
    """Refuse to allocate a result. This is the default for runs that never solve."""
    raise NotImplementedError("This run was set up only to prepare an image.")


@dataclass(frozen=True, kw_only=True)
class Run:
    """The resources that the stages work with, such as workers and memory. Choices about the image are in `Request`."""

    workers: Workers
    progress: Progress
    memory: int  # the bytes that are left for the stages
    # Whether `memory` is one image's share of a batch's memory. The share depends on the number of cores. The result
    # must not depend on that number, so tiles must not be shrunk to fit a share.
    memory_is_share: bool = False
    scipy_bytes: int = SCIPY_BYTES  # what importing SciPy would take out of `memory`
    perform: Perform = in_turn  # runs a list of calls that scan the pixels, here or on the workers
    # Allocates a zeroed result of a given shape.
    allocate_pixels: Callable[[tuple[int, ...]], Stack] = _cannot_allocate_pixels
    reference: Reference | None = None  # the sharp image, against which every step is scored
    keeps_residual: bool = False  # whether a residual and a confidence map are kept, for a report
    star_flags: tuple[str, ...] = ()  # "--catalog" and "--starless", if those were given

    def memory_beside(self, inspection: "Inspection", request: Request) -> int:
        """Return `memory`, less what SciPy takes if this request imports it."""
        uses_scipy = inspection.given_psf is None or request.point_sources  # to derive a PSF, or to fit stars
        return self.memory - self.scipy_bytes if uses_scipy else self.memory


@dataclass(frozen=True, kw_only=True)
class Inspection:
    """What is known of an image before its PSF has been found."""

    image: Image  # only the channels that are to be restored
    copied_channels: Sequence[Volume]  # these go to the output unrestored
    request: Request  # as the user gave it, but with the gamma set to sRGB if the file is known to be sRGB
    given_psf: Psf | None
    findings: Sequence[Findings]  # the noise and the flaws of each channel, or of all the colours together
    traits: Traits | None  # the measurements by which `auto` chooses; None under any other command


@dataclass(frozen=True, kw_only=True)
class Prepared:
    """An image with its PSF, tiles, cameras, backgrounds and stars: everything that its attempts share."""

    inspection: Inspection
    request: Request  # with the choices of `auto` filled in
    psf: Psf
    tiling: Tiling
    calibration: Calibration

    @property
    def image(self) -> Image:
        """The image that is solved. Under `--region`, both it and the result cover only a part of the frame."""
        return self.calibration.recordings.image


@dataclass(frozen=True)
class Residual:
    """The residual of the first recording's middle tile, for a report. It is scaled so that its noise is uniform."""

    recording: Recording
    window: Window
    values: Array  # blur(result) - input
    noise: float | None  # the noise's standard deviation, if it was given or measured


@dataclass(kw_only=True)
class Attempt:
    """An attempt as far as it has got. It is filled in tile by tile, so that an interrupted run can still be logged."""

    prepared: Prepared
    request: Request
    tunings: list[Tuned] = field(default_factory=list)  # the final settings of each group that shares a weight
    solves: list[Entry] = field(default_factory=list)  # the log's entry for each tile
    tiles: list[TileRecord] = field(default_factory=list)  # for each tile that was solved, and not just copied
    confidences: list[Summary] = field(default_factory=list)  # for each frame of a photograph
    residual: Residual | None = None
    # For a report: in each block of the first frame, the estimated share of result - input that is true detail.
    confidence_map: Array | None = None


@dataclass(kw_only=True)
class Result(Attempt):
    """A finished attempt. Its warnings are held back, since `auto` may prefer another attempt."""

    pixels: Stack  # on the scale of the input's stored values, with NaN where there are no data
    review: Review
    warnings: list[str]
    flux_ratio: Sequence[float | None] = ()  # for each channel of the input, the result's flux over the input's

    @property
    def keeps_input(self) -> bool:
        """Whether the input's pixels are to be saved in place of these, by `--if-doubtful keep-input`."""
        return self.review.verdict == "doubtful" and self.request.if_doubtful == "keep-input"

    @property
    def is_withheld(self) -> bool:
        """Whether no image is to be saved, by `--if-doubtful fail`."""
        return self.review.verdict == "doubtful" and self.request.if_doubtful == "fail"


class Interrupted(KeyboardInterrupt):
    """Raised on Ctrl-C during an attempt. `so_far` has the work that was done, for the log."""

    def __init__(self, so_far: Attempt) -> None:
        super().__init__()
        self.so_far = so_far
