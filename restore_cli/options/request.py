"""The request: everything that a user can ask of an image, whether on the command line or in Python.

To add an option, add a field here with its `Option`, and read it in the stage that it affects. The flag and its help,
the Python keyword, the log's `options`, the command that `auto` prints and the fingerprint of `--resume` all follow
from the field. A test then asks for one line in `api/options.py`, which exists for static type checkers.
"""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from restore_cli.errors import UsageError
from restore_cli.options import parts, values
from restore_cli.options.declaration import Declared, Option, Panel
from restore_cli.options.published import as_published
from restore_cli.settings import (
    Boundary,
    Channels,
    Gamma,
    Nncgm,
    NncgmPenalty,
    NoiseModel,
    Scene,
    Settings,
    flag_of,
    require_flag,
)

PixelType = Literal["uint8", "uint16", "int16", "uint32", "int32", "float32", "float64"]
IfDoubtful = Literal["write", "keep-input", "fail"]
TileChoice = Literal["auto", "off"] | int

PSF_HELP = (
    "An image, .npy, FITS or text file; or gaussian:SIGMA, disk:RADIUS, box:SIZE, motion:LENGTH,angle=DEGREES, "
    "moffat:FWHM, airy:RADIUS or identity; widefield:, confocal:, two-photon: or light-sheet: with the optics; or, to "
    "estimate it, blind, stars, beads or planet."
)

# The settings of a method that `auto` also takes, as numbers that it passes on without choosing them.
NUMERIC_SETTINGS = ("weight", "gain", "read_noise", "offset")

# Until `auto` has chosen a method, memory is planned for the costliest one that it could choose.
_COSTLIEST_CHOICE = Nncgm(refine=True)


class Choice(NamedTuple):
    """One decision of `auto`, in words for the summary and the log."""

    topic: str
    value: str
    reason: str

    def __str__(self) -> str:
        return f"{self.topic}: {self.value}, as {self.reason}"


class SharedChannel(NamedTuple):
    """The camera and the floor that all the files of a batch have in one channel, in stored values."""

    camera: tuple[float, float, float] | None  # the gain, the read noise and the offset
    floor: float | None


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is asked of one image. An option that is None is unset: `auto` chooses it, and a method does without it.

    `auto` starts from a request with no `method` and returns one that has, which then runs like any other. Levels are
    in stored values. Where a mask, variance or background is a file or an array, its pixels are in the `Image`.
    """

    method: Settings | None = None
    choices: tuple[Choice, ...] = ()  # what `auto` has decided so far
    shared_channels: tuple[SharedChannel, ...] = ()  # what a batch has measured for each of several channels

    # The blur.
    psf: Annotated[str, Option(Panel.BLUR, "SPEC", PSF_HELP, in_python=False)] = ""
    psf_center: Annotated[
        str | None,
        Option(Panel.BLUR, "WHERE", "Move the PSF's origin: peak, centroid, exact or [Z,]ROW,COL.", in_python=False),
    ] = None
    psf_background: Annotated[
        str | None,
        Option(Panel.BLUR, "LEVEL", "Subtract a pedestal from the PSF: auto or a value.", in_python=False),
    ] = None
    psf_scale: Annotated[
        tuple[float, ...] | None,
        Option(
            Panel.BLUR,
            "FACTOR",
            "Resample the PSF: 0.25 if it is four times too fine. Or Z,Y,X.",
            parse=values.psf_scale,
        ),
    ] = None
    psf_grid: Annotated[
        tuple[int, ...] | Literal["auto"] | None,
        Option(
            Panel.BLUR,
            "ROWS,COLS",
            "A PSF for each cell of the frame. Or DEPTHS,ROWS,COLS; or auto, to estimate.",
            parse=values.psf_grid,
        ),
    ] = None
    psf_error: Annotated[
        float | Literal["auto"] | None,
        Option(
            Panel.BLUR,
            "SHARE",
            "The PSF's relative error, or auto. It counts as noise near bright things. By default, 0 for a given PSF.",
            parse=values.number_or_word,
            check=values.number_within(0, 1, or_auto=True),
        ),
    ] = None
    voxel_size: Annotated[
        tuple[float, float, float] | None,
        Option(
            Panel.BLUR,
            "Z,Y,X",
            "In micrometres, for volumes and optics. By default, the file's.",
            parse=values.voxel_size,
        ),
    ] = None
    boundary: Annotated[
        Boundary,
        Option(
            Panel.BLUR,
            "KIND",
            "Outside the frame: free (unknown), reflect, periodic or zero.",
            check=values.one_of(Boundary),
        ),
    ] = "free"

    # The part of the image that is restored. Where it is a file or an array, its pixels are in the `Image`.
    region: Annotated[
        tuple[int, int, int, int] | Path | None,
        Option(
            Panel.REGION,
            "X,Y,W,H",
            "Restore only this box, whose first column and row count from 0; or only the non-zero pixels of a mask's "
            "file. The rest stays as it is.",
            parse=values.region,
            check=values.require_region,
        ),
    ] = None
    crop: Annotated[bool, Option(Panel.REGION, None, "Save only the region's bounding box.")] = False

    as_published: Annotated[
        bool,
        Option(
            Panel.SOLVER,
            None,
            "Run the algorithm, preconditioner, start and constants as the paper prints them. Other options stand.",
            methods_only=True,
        ),
    ] = False

    # The choices that the user can take away from `auto`. All but the scene end up in the method's settings.
    scene: Annotated[
        Scene | None,
        Option(
            Panel.CHOICES,
            "KIND",
            "What the image shows: photo, sky, planet or fluorescence.",
            check=values.one_of(Scene),
            auto_only=True,
        ),
    ] = None
    weight: Annotated[
        float | None,
        Option(Panel.CHOICES, "W", values.WEIGHT_HELP, parse=values.weight, auto_only=True),
    ] = None
    penalty: Annotated[
        NncgmPenalty | None,
        Option(
            Panel.CHOICES,
            "NAME",
            "The penalty: tv for edges, or hessian or root-hessian for stars and cells.",
            check=values.one_of(NncgmPenalty),
            auto_only=True,
        ),
    ] = None
    channels: Annotated[
        Channels | None,
        Option(
            Panel.CHOICES,
            "HOW",
            "How the colours are restored: separate or joint.",
            check=values.one_of(Channels),
            auto_only=True,
        ),
    ] = None
    refine: Annotated[
        bool | None,
        Option(Panel.CHOICES, None, "Denoise between further steps, to recover texture.", auto_only=True),
    ] = None
    noise_model: Annotated[
        NoiseModel | None,
        Option(
            Panel.CHOICES,
            "NAME",
            "gaussian for even noise, or poisson for noise that grows with the light.",
            check=values.one_of(NoiseModel),
            auto_only=True,
        ),
    ] = None
    gain: Annotated[
        float | None,
        Option(Panel.CHOICES, "G", "Electrons for each stored value.", parse=values.number_or_auto, auto_only=True),
    ] = None
    read_noise: Annotated[
        float | None,
        Option(Panel.CHOICES, "E", "The read noise, in electrons.", parse=values.number_or_auto, auto_only=True),
    ] = None
    offset: Annotated[
        float | None,
        Option(Panel.CHOICES, "VALUE", "The stored value of darkness.", parse=values.number_or_auto, auto_only=True),
    ] = None

    # The strength of the restoration. `--weight 2x` shares its flag with `--weight 0.01`.
    weight_factor: Annotated[
        float | None,
        Option(
            Panel.STRENGTH,
            "FACTORx",
            "Use this multiple of the automatic weight, or for trust-region of the noise level. Larger is smoother.",
            parse=values.weight_factor,
            check=values.number_within(1e-6, 1e6),
            spell="{:g}x".format,
            flag="--weight",
        ),
    ] = None
    amount: Annotated[
        float | Literal["auto"] | None,
        Option(
            Panel.STRENGTH,
            "A",
            "How much of the change to keep, from 0 to 1: the output is input + A * (restored - input). "
            "auto keeps the input wherever a photograph's result would be worse.",
            parse=values.number_or_word,
            check=values.number_within(0, 1, or_auto=True),
            method_default=1,
        ),
    ] = None

    if_doubtful: Annotated[
        IfDoubtful,
        Option(
            Panel.STRENGTH,
            "ACTION",
            "What becomes of a doubtful result: write it; keep-input, which saves the input's pixels instead; or fail, "
            "which saves no image and exits with code 4.",
            check=values.one_of(IfDoubtful),
        ),
    ] = "write"

    # The input's pixels.
    gamma: Annotated[
        Gamma | None,
        Option(
            Panel.PIXELS,
            "CURVE",
            "How values stand for light: linear, or srgb to work in linear light on a photograph.",
            check=values.one_of(Gamma),
            method_default="linear",
        ),
    ] = None
    mask: Annotated[
        Path | str | None,  # the text is auto, none, or a part of the input such as [DQ] or [DQ]+auto
        Option(
            Panel.PIXELS,
            "FILE",
            "Fill in, instead of fitting, the pixels that are non-zero in this image, or in each input's own [DQ]. "
            "auto finds clipped highlights, constant margins and hot or dead pixels, and none leaves nothing out.",
            parse=lambda flag, text: parts.bare_part(flag, text) or values.mask(flag, text),
            method_default="none",
        ),
    ] = None
    saturation: Annotated[
        float | None,
        Option(Panel.PIXELS, "LEVEL", "Pixels at or above this stored value are clipped.", parse=values.number),
    ] = None
    variance: Annotated[
        Path | str | None,  # the text is a part of the input, such as [VAR]
        Option(
            Panel.PIXELS,
            "FILE",
            "Each pixel's noise variance: noisier ones count less. Or each input's own [VAR], [ERR] or [WHT].",
            parse=parts.variance,
        ),
    ] = None
    background: Annotated[
        Path | float | Literal["auto", "none"] | None,
        Option(
            Panel.PIXELS,
            "LEVEL",
            "The sky or floor under the scene: auto, none, a stored value or an image.",
            parse=values.background,
            method_default="none",
        ),
    ] = None
    axes: Annotated[
        str | None,
        Option(
            Panel.PIXELS,
            "LETTERS",
            "What the array's axes are, such as ZYX or YXS, if the file does not say.",
            in_python=False,
        ),
    ] = None
    only_channels: Annotated[
        tuple[int, ...] | None,
        Option(
            Panel.PIXELS,
            "LIST",
            "Restore only these channels, counted from 0, such as 0,2. The others pass through.",
            parse=values.channel_list,
        ),
    ] = None

    # Skies.
    target_fwhm: Annotated[
        float | Literal["auto"] | None,
        Option(
            Panel.SKIES,
            "PIXELS",
            "Restore to a round Gaussian of this width; auto is half the PSF's.",
            parse=values.number_or_word,
            check=values.number_within(0.1, 200, or_auto=True),
        ),
    ] = None
    point_sources: Annotated[
        bool,
        Option(Panel.SKIES, None, "Fit the stars as points, and draw them at the target's width."),
    ] = False
    star_fwhm: Annotated[
        float | None,
        Option(
            Panel.SKIES,
            "PIXELS",
            "Draw the fitted stars at this width. By default, that of --target-fwhm.",
            parse=values.number,
            check=values.number_within(0.1, 200),
        ),
    ] = None
    add_residual: Annotated[
        bool | None,
        Option(
            Panel.SKIES,
            None,
            "Add back what the model leaves, so that the noise stays as it was.",
            method_default=False,
        ),
    ] = None

    # The output, batches and resources.
    dtype: Annotated[
        PixelType | None,
        Option(
            Panel.OUTPUT,
            "TYPE",
            "The output's pixel type, such as uint16 or float32. By default, the input's.",
            check=values.one_of(PixelType),
            in_python=False,
        ),
    ] = None
    tile: Annotated[
        TileChoice,
        Option(
            Panel.RESOURCES,
            "SIDE",
            "Solve large images in overlapping tiles: auto, off or a side in pixels.",
            parse=values.tile,
        ),
    ] = "auto"
    shared_weight: Annotated[
        bool,
        Option(
            Panel.BATCH,
            None,
            "Choose one weight for a whole stack or batch, to keep frames comparable.",
            in_python=False,
        ),
    ] = False
    memory: Annotated[
        str,
        Option(
            Panel.RESOURCES,
            "SIZE",
            "The most memory to use, such as 2GB; auto takes 70% of what is free.",
            in_python=False,
            in_fingerprint=False,
        ),
    ] = "auto"

    def __post_init__(self) -> None:
        for declared in OPTIONS:
            value = getattr(self, declared.name)
            if value is None and declared.default is None:
                continue
            if declared.option.metavar is None:
                require_flag(declared.name, value)
            elif declared.option.check:
                declared.option.check(declared.flag, value)
        if self.method is None:
            Nncgm(**self.numeric_settings)  # which checks their ranges
        elif self.as_published:
            self._require_published_model()

    def _require_published_model(self) -> None:
        try:
            _ = self.settings
        except UsageError as error:
            raise UsageError(f"--as-published selects the paper's algorithm, which cannot run so. {error}") from None

    @property
    def is_auto(self) -> bool:
        """Whether `auto` has yet to choose the method."""
        return self.method is None

    @property
    def settings(self) -> Settings:
        """The method's settings, or a stand-in for planning memory while `auto` has yet to choose them."""
        if self.method is None:
            return _COSTLIEST_CHOICE
        return as_published(self.method) if self.as_published else self.method

    @property
    def fixed_amount(self) -> float:
        """The amount by which each tile is blended. Under `--amount auto` the tiles are kept whole at first."""
        return 1.0 if self.amount is None or self.amount == "auto" else float(self.amount)

    @property
    def masks_flaws(self) -> bool:
        """Whether the flaws that are found are left out of the fit: under `--mask auto`, or `[NAME]+auto`."""
        return isinstance(self.mask, str) and (self.mask == "auto" or self.mask.endswith(parts.AND_AUTO))

    @property
    def numeric_settings(self) -> dict[str, Any]:
        """The weight and the camera's figures that were given to `auto`, as keywords for a method's settings."""
        return {name: getattr(self, name) for name in NUMERIC_SETTINGS}

    @property
    def psf_adjustments(self) -> tuple[str | None, str | None, tuple[float, ...] | None]:
        """The options that alter a PSF, in the order in which `prepare_psf` takes them."""
        return self.psf_center, self.psf_background, self.psf_scale

    def with_settings(self, **changes: Any) -> Self:
        """Return this request with some of its method's settings changed."""
        assert self.method is not None, "auto has yet to choose a method"
        return replace(self, method=replace(self.method, **changes))

    def with_weight_factor(self, factor: float) -> Self:
        """Return this request with a multiple of its weight, whether that is a number or still automatic."""
        weight = getattr(self.method, "weight", None)
        if weight is None:
            return replace(self, weight_factor=factor)
        return replace(self.with_settings(weight=factor * weight), weight_factor=None)

    def with_choice(self, topic: str, value: object, reason: str, **changes: Any) -> Self:
        """Return this request with some options changed, and a note of why `auto` changed them."""
        words = str(value)
        if isinstance(value, bool):
            words = "yes" if value else "no"
        return replace(self, choices=(*self.choices, Choice(topic, words, reason)), **changes)


def _declared_options() -> list[Declared]:
    """Collect the fields of `Request` that carry an `Option`."""
    declared = []
    for field in fields(Request):
        for option in getattr(field.type, "__metadata__", ()):
            declared.append(Declared(field.name, option.flag or flag_of(field.name), field.default, option))
    return declared


OPTIONS = _declared_options()


def options_of(*, is_auto: bool) -> list[Declared]:
    """Return the options that `auto` takes, or else those that the six methods take."""
    return [each for each in OPTIONS if not (each.option.methods_only if is_auto else each.option.auto_only)]
