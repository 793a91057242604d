"""Everything that is known about a PSF: its kernels, where it came from, and how exact it is.

A "kernel" is the PSF's array for one channel. A PSF that varies over the frame has a "field": kernels at a grid of
positions, which are called "nodes".
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.psf.field import Grid, PsfField

# Where a PSF comes from: the user, a microscope's optics, or an estimate from the image. An estimate uses
# the image's edges ("blind"), its stars, its beads, or the limb of a planet.
Origin = Literal["given", "optics", "blind", "stars", "beads", "planet"]

USUAL_ERROR = 0.01  # the relative error of a PSF that was measured or estimated with care; a heuristic


@dataclass(frozen=True)
class Psf:
    """A point-spread function. If it varies over the frame, `kernels` are those of the `field`'s sharpest node."""

    kernels: list[Array]  # planes or volumes: one for all the channels, or one for each
    warnings: list[str] = dataclasses.field(default_factory=list)
    estimate: dict[str, Any] | None = None  # the log's account of how the PSF was estimated; None if it was not
    error: float = USUAL_ERROR  # the relative error that --psf-error auto stands for
    origin: Origin = "given"
    aperture: float | None = None  # the numerical aperture, if it was fitted to the image
    field: PsfField | None = None
    sources: Sequence[Array] = ()  # 2-D cut-outs of the stars or beads that gave the PSF, brightest first
    is_of_print: bool = False  # whether a blind estimate has found the image to be a page of print

    def varying(self, nodes: Sequence[Sequence[Array]], grid: Grid, places: tuple[Array, ...] | None = None) -> "Psf":
        """Return a copy of this PSF that varies over the frame. nodes[n][c] is the kernel at node n for channel c.

        `places` gives the nodes' positions along each axis, if they are known.
        """
        kernels = [kernel for channels in nodes for kernel in channels]
        padded = stacked(kernels)
        field = PsfField(padded.reshape(len(nodes), -1, *padded.shape[1:]), grid, places)
        is_volume = any(kernel.ndim == 3 for kernel in kernels)
        sharpest = field.sharpest if is_volume else field.sharpest[:, 0]  # drop the depth axis of planes
        return replace(self, kernels=list(sharpest), field=field)

    @property
    def facts(self) -> dict[str, Any]:
        """The log's entries for the grid of a field and for a fitted aperture, where the PSF has them."""
        facts: dict[str, Any] = {}
        if self.field:
            facts["psf_grid"] = self.field.counts
        if self.aperture:
            facts["fitted_na"] = self.aperture
        return facts

    @property
    def every_kernel(self) -> list[Array]:
        """The kernels of all the channels, and of all the nodes if the PSF varies."""
        if self.field is None:
            return self.kernels
        return [kernel for node in self.field.kernels for kernel in node]

    def has_automatic_error(self, asked: float | str | None) -> bool:
        """Tell whether --psf-error, whose value is `asked`, is auto. That is the default for an estimated PSF."""
        return asked == "auto" or (asked is None and self.estimate is not None)

    def error_for(self, asked: float | str | None) -> float:
        """Return the relative error to allow for. `asked` is the value of --psf-error, or None if it is not given."""
        return self.error if self.has_automatic_error(asked) else float(asked or 0)

    @property
    def is_volume(self) -> bool:
        """Whether the kernels are three-dimensional."""
        return self.kernels[0].ndim == 3

    @property
    def is_non_parametric(self) -> bool:
        """Whether the PSF was estimated pixel by pixel, and not as a named shape."""
        return self.estimate is not None and "spec" not in self.estimate  # a shape has a spec: "disk:radius=3"

    @property
    def found_no_blur(self) -> bool:
        """Whether a blind estimate has found the image to be sharp."""
        return self.origin == "blind" and all(kernel.size == 1 for kernel in self.kernels)

    @property
    def array(self) -> Array:
        """The PSF as one array: a plane or a volume, or (channel, depth, row, column) if there are several kernels.

        A field has a further axis in front, for its nodes.
        """
        has_channels = len(self.kernels) > 1
        if self.field:
            nodes = self.field.kernels
            return nodes if has_channels else nodes.reshape(len(nodes), *self.kernels[0].shape)
        return stacked(self.kernels) if has_channels else self.kernels[0]


def stacked(kernels: Sequence[Array]) -> Array:
    """Pad kernels to one size, keeping their origins at size // 2, and stack them as the channels of one image."""
    psfs = [as_image(kernel) for kernel in kernels]
    common_shape = np.max([psf.shape[1:] for psf in psfs], axis=0)
    padded = []
    for psf in psfs:
        shape = np.array(psf.shape[1:])
        before = common_shape // 2 - shape // 2
        after = common_shape - shape - before
        padded.append(np.pad(psf, [(0, 0), *zip(before, after, strict=True)]))
    return np.concatenate(padded)
