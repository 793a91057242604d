"""The request: everything that a user can ask of an image, whether on the command line or in Python.

To add an option, add a field here with its `Option`, and read it in the stage that it affects. The flag and its help,
the Python keyword, the log's `options`, the command that `auto` prints and the hash by which `--resume` notices a
change all follow from the field. Tests then fail until you have done three more things:

1. Add the keyword's type to `api/options.py`, for static type checkers.
2. Describe the keyword in docs/python-api.md.
3. Update the manual's tables with `python tools/option_tables.py`.

In this file, `auto` is the command `restore auto`, which chooses the settings, whereas 'auto' is a value of an option.
Stored values are the numbers in the image's file. The weight is the factor on the method's penalty.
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
    require_boolean,
)

PixelType = Literal["uint8", "uint16", "int16", "uint32", "int32", "float32", "float64"]
IfDoubtful = Literal["write", "keep-input", "fail"]
TileChoice = Literal["auto", "off"] | int

PSF_HELP = (
    "Give the point-spread function (PSF), which describes the blur. It may be a file: an image, .npy, FITS or text. "
    "It may be a shape with its size in pixels: gaussian:SIGMA, disk:RADIUS, box:SIZE, motion:LENGTH,angle=DEGREES, "
    "moffat:FWHM, airy:RADIUS or identity. For a microscope, give its kind (widefield, confocal, two-photon or "
    "light-sheet) and its optics, as in widefield:na=1.4,index=1.515,wavelength=520, or give 'optics' to read them "
    "from the image's file. To estimate the PSF from the image, give 'blind', 'stars', 'beads' or 'planet'."
)

# The numeric settings that the user can give to `auto`, which passes them on to the method that it chooses.
NUMERIC_SETTINGS = ("weight", "gain", "read_noise", "offset")

# Heuristic limits, beyond which a value can only be a typing error.
_NARROWEST_FWHM = 0.1  # pixels
_WIDEST_FWHM = 200  # pixels
_SMALLEST_WEIGHT_FACTOR = 1e-6
_LARGEST_WEIGHT_FACTOR = 1e6

# Until `auto` has chosen a method, memory is planned for the costliest method that it could choose.
_COSTLIEST_CHOICE = Nncgm(refine=True)


class Choice(NamedTuple):
    """One decision of `auto`, in words for the summary and the log."""

    topic: str  # what was decided, such as "scene"
    value: str
    reason: str  # a clause that can follow "because"

    def __str__(self) -> str:
        return f"{self.topic}: {self.value}, as {self.reason}"


class SharedChannel(NamedTuple):
    """The camera and background of one channel, which all the files of a batch share under `--shared-weight`."""

    # The camera's gain (electrons per stored unit), read noise (electrons) and offset (a stored value).
    camera: tuple[float, float, float] | None
    floor: float | None  # the constant background, as a stored value, below which the result cannot go


@dataclass(frozen=True, kw_only=True)
class Request:
    """What is asked of one image. None means that an option was not given, and its help says what then happens.

    Under `auto`, `method` is None at first. `auto` fills it in, and the request then runs like any other.

    Levels, such as the background, are in stored values. A request holds no arrays. If a mask, variance, background or
    region is an array, it is attached to the image (data/image.py), and the request holds at most its file's path.
    """

    method: Settings | None = None
    choices: tuple[Choice, ...] = ()  # what `auto` has decided so far
    shared_channels: tuple[SharedChannel, ...] = ()  # one for each channel, if a batch's files have several channels

    # The blur.
    psf: Annotated[str, Option(Panel.BLUR, "SPEC", PSF_HELP, in_python=False)] = ""
    psf_center: Annotated[
        str | None,
        Option(
            Panel.BLUR,
            "WHERE",
            "Move the PSF's origin: 'peak' is its brightest pixel, 'centroid' is the pixel nearest its centre of "
            "mass, 'exact' is the centre of mass itself, and [Z,]ROW,COL is a pixel counted from 0. By default, the "
            "origin is the middle pixel, at index size // 2 along each axis.",
            in_python=False,
        ),
    ] = None
    psf_background: Annotated[
        str | None,
        Option(
            Panel.BLUR,
            "LEVEL",
            "Subtract a constant level from a measured PSF. Give a value in the PSF's own units, or 'auto' to measure "
            "it. By default, nothing is subtracted.",
            in_python=False,
        ),
    ] = None
    psf_scale: Annotated[
        tuple[float, ...] | None,
        Option(
            Panel.BLUR,
            "FACTOR",
            "Resample the PSF by this factor, or by a factor for each axis (Z,Y,X). For example, give 0.25 if its "
            "pixels are a quarter as wide as the image's. By default, it is not resampled.",
            parse=values.psf_scale,
        ),
    ] = None
    psf_grid: Annotated[
        tuple[int, ...] | Literal["auto"] | None,
        Option(
            Panel.BLUR,
            "ROWS,COLS",
            "Let the blur vary over the frame, with one PSF for each cell of this grid. A volume also takes "
            "DEPTHS,ROWS,COLS. If the PSF is estimated, 'auto' chooses the grid. By default, one PSF serves the whole "
            "frame, but 'restore auto' tries a grid if the blur may vary.",
            parse=values.psf_grid,
        ),
    ] = None
    psf_error: Annotated[
        float | Literal["auto"] | None,
        Option(
            Panel.BLUR,
            "SHARE",
            "Allow for this relative error in the PSF, from 0 to 1, or 'auto'. Pixels near bright objects are then "
            "fitted less closely, which reduces ringing. The default is 'auto' for an estimated PSF, and otherwise 0. "
            "Under 'restore auto', the default is also 'auto' for a star field, and for a PSF computed from optics.",
            parse=values.number_or_literal_auto,
            check=values.number_within(0, 1, or_auto=True),
        ),
    ] = None
    voxel_size: Annotated[
        tuple[float, float, float] | None,
        Option(
            Panel.BLUR,
            "Z,Y,X",
            "Set the size of a voxel in micrometres, for volumes and for PSFs from optics. By default, it is read "
            "from the file.",
            parse=values.voxel_size,
        ),
    ] = None
    boundary: Annotated[
        Boundary,
        Option(
            Panel.BLUR,
            "KIND",
            "Say what lies outside the frame: free (unknown), reflect, periodic or zero.",
            check=values.one_of(Boundary),
        ),
    ] = "free"

    # The part of the image that is restored.
    region: Annotated[
        tuple[int, int, int, int] | Path | None,
        Option(
            Panel.REGION,
            "X,Y,W,H",
            "Restore only a part of the image, and leave the rest as it is. Give a box in pixels (its left column, "
            "top row, width and height, counted from 0), or a mask file that is non-zero where the image is to be "
            "restored. By default, the whole image is restored.",
            parse=values.region,
            check=values.require_region,
        ),
    ] = None
    crop: Annotated[bool, Option(Panel.REGION, None, "Save only the bounding box of --region.")] = False

    as_published: Annotated[
        bool,
        Option(
            Panel.SOLVER,
            None,
            "Use the algorithm, preconditioner, starting point and constants of the method's paper, instead of the "
            "faster defaults. Any other options that you give still apply.",
            methods_only=True,
        ),
    ] = False

    # The options that only `auto` has. Each overrides one of its choices.
    # All but `scene` are copied into the settings of the method that `auto` chooses.
    scene: Annotated[
        Scene | None,
        Option(
            Panel.CHOICES,
            "KIND",
            "Say what the image shows: photo, sky (a star field), planet or fluorescence.",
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
            "Choose the penalty: tv (total variation) for sharp edges, hessian for smooth gradients, or root-hessian "
            "for stars and cells.",
            check=values.one_of(NncgmPenalty),
            auto_only=True,
        ),
    ] = None
    channels: Annotated[
        Channels | None,
        Option(
            Panel.CHOICES,
            "HOW",
            "Restore the colours one by one (separate) or together (joint).",
            check=values.one_of(Channels),
            auto_only=True,
        ),
    ] = None
    refine: Annotated[
        bool | None,
        Option(
            Panel.CHOICES,
            None,
            "After the solve, alternate fitting and denoising to recover texture. This is meant for photographs.",
            auto_only=True,
        ),
    ] = None
    noise_model: Annotated[
        NoiseModel | None,
        Option(
            Panel.CHOICES,
            "NAME",
            "Say whether the noise is the same everywhere (gaussian) or grows with the intensity (poisson).",
            check=values.one_of(NoiseModel),
            auto_only=True,
        ),
    ] = None
    gain: Annotated[
        float | None,
        Option(
            Panel.CHOICES,
            "G",
            "Set the camera's gain for Poisson noise, in electrons per unit of the file's pixel values (e-/ADU).",
            parse=values.number_or_auto,
            auto_only=True,
        ),
    ] = None
    read_noise: Annotated[
        float | None,
        Option(
            Panel.CHOICES,
            "E",
            "Set the camera's read noise for Poisson noise, in electrons.",
            parse=values.number_or_auto,
            auto_only=True,
        ),
    ] = None
    offset: Annotated[
        float | None,
        Option(
            Panel.CHOICES,
            "VALUE",
            "Set the camera's offset for Poisson noise: the value in the file of a pixel that receives no light.",
            parse=values.number_or_auto,
            auto_only=True,
        ),
    ] = None

    # The strength of the restoration.
    #
    # The flag --weight sets one of two fields. A multiple such as 2x goes to `weight_factor`. A number such as 0.01
    # goes to `weight`, which is the field above under `auto`, and otherwise a field of the method's settings.
    # The help of --weight normally comes from `weight`. The text below is only for trust-region, which has no `weight`.
    weight_factor: Annotated[
        float | None,
        Option(
            Panel.STRENGTH,
            "FACTORx",
            "Multiply the noise level at which the fit stops by this factor, as in 2x. "
            "A larger factor gives a smoother result. By default, it is 1.",
            parse=values.weight_factor,
            check=values.number_within(_SMALLEST_WEIGHT_FACTOR, _LARGEST_WEIGHT_FACTOR),
            spell="{:g}x".format,
            flag="--weight",
        ),
    ] = None
    amount: Annotated[
        float | Literal["auto"] | None,
        Option(
            Panel.STRENGTH,
            "A",
            "Blend the result with the input, as input + A * (restored - input), for A from 0 to 1. Or give 'auto', "
            "which is meant for photographs, to keep the input wherever the result is likely to be worse.",
            parse=values.number_or_literal_auto,
            check=values.number_within(0, 1, or_auto=True),
            method_default=1,
        ),
    ] = None

    if_doubtful: Annotated[
        IfDoubtful,
        Option(
            Panel.STRENGTH,
            "ACTION",
            "Say what to do if the final check of quality finds the result doubtful: 'write' saves it anyway, "
            "'keep-input' saves the input's pixels instead, and 'fail' saves no image and exits with code 4.",
            check=values.one_of(IfDoubtful),
        ),
    ] = "write"

    # The input's pixels.
    gamma: Annotated[
        Gamma | None,
        Option(
            Panel.PIXELS,
            "CURVE",
            "Say how the file's pixel values relate to intensity: linear or srgb. With srgb, the image is converted "
            "to linear intensity, restored, and converted back.",
            check=values.one_of(Gamma),
            method_default="linear",
        ),
    ] = None
    mask: Annotated[
        Path | str | None,  # a str is 'auto', 'none', or an extension of the input such as [DQ] or [DQ]+auto
        Option(
            Panel.PIXELS,
            "FILE",
            "Leave some pixels out of the fit, and fill them in. Give an image that is non-zero at those pixels, or "
            "name an extension of each input file, such as '[DQ]' for the data-quality flags of FITS. 'auto' masks "
            "clipped highlights, constant margins such as black bars, and hot or dead pixels. 'none' masks nothing.",
            parse=parts.mask,
            method_default="none",
        ),
    ] = None
    saturation: Annotated[
        float | None,
        Option(
            Panel.PIXELS,
            "LEVEL",
            "Treat pixels whose value in the file is this or more as clipped: their true values may be higher.",
            parse=values.number,
        ),
    ] = None
    variance: Annotated[
        Path | str | None,  # a str is an extension of the input, such as [VAR]
        Option(
            Panel.PIXELS,
            "FILE",
            "Read the noise variance of each pixel from this image, or from an extension of each input file: '[VAR]', "
            "'[ERR]' or '[WHT]'. Noisier pixels then count less in the fit.",
            parse=parts.variance,
        ),
    ] = None
    background: Annotated[
        Path | float | Literal["auto", "none"] | None,
        Option(
            Panel.PIXELS,
            "LEVEL",
            "Set the background level, such as the sky, which is not deblurred. Give a pixel value in the file's "
            "units, an image, 'none', or 'auto' to measure it.",
            parse=values.background,
            method_default="none",
        ),
    ] = None
    axes: Annotated[
        str | None,
        Option(
            Panel.PIXELS,
            "LETTERS",
            "Name the axes of the array, such as ZYX for a volume or YXS for a colour image (S is the colour), if "
            "the file does not name them.",
            in_python=False,
        ),
    ] = None
    only_channels: Annotated[
        tuple[int, ...] | None,
        Option(
            Panel.PIXELS,
            "LIST",
            "Restore only these channels, counted from 0, such as 0,2. The others are copied unchanged. By default, "
            "all are restored.",
            parse=values.channel_list,
        ),
    ] = None

    # Skies.
    target_fwhm: Annotated[
        float | Literal["auto"] | None,
        Option(
            Panel.SKIES,
            "PIXELS",
            "Sharpen only as far as a round Gaussian PSF with this full width at half maximum (FWHM) in pixels, which "
            "keeps stars from ringing. 'auto' means about half the FWHM of the PSF. By default, there is no target, "
            "although 'restore auto' sets one for a star field.",
            parse=values.number_or_literal_auto,
            check=values.number_within(_NARROWEST_FWHM, _WIDEST_FWHM, or_auto=True),
        ),
    ] = None
    point_sources: Annotated[
        bool,
        Option(
            Panel.SKIES,
            None,
            "Fit the stars as point sources, and draw them into the result at the width of --target-fwhm. "
            "For a suitable star field, 'restore auto' turns this on.",
        ),
    ] = False
    star_fwhm: Annotated[
        float | None,
        Option(
            Panel.SKIES,
            "PIXELS",
            "Draw the fitted stars with this FWHM, in pixels. By default, it equals --target-fwhm.",
            parse=values.number,
            check=values.number_within(_NARROWEST_FWHM, _WIDEST_FWHM),
        ),
    ] = None
    add_residual: Annotated[
        bool | None,
        Option(
            Panel.SKIES,
            None,
            "Add the residual of the fit (the input minus the blurred result) back to the result, so that the noise "
            "looks as it did in the input.",
            method_default=False,
        ),
    ] = None

    # The output, batches and resources.
    dtype: Annotated[
        PixelType | None,
        Option(
            Panel.OUTPUT,
            "TYPE",
            "Save the pixels as uint8, uint16, int16, uint32, int32, float32 or float64. By default, they keep the "
            "input's type, but 'restore auto' saves a star field or a micrograph as float32 if integers "
            "would clamp or round the result.",
            check=values.one_of(PixelType),
            in_python=False,
        ),
    ] = None
    tile: Annotated[
        TileChoice,
        Option(
            Panel.RESOURCES,
            "SIDE",
            "Solve a large image in overlapping tiles. Give their side in pixels, 'off' for no tiles, or 'auto'.",
            parse=values.tile,
        ),
    ] = "auto"
    shared_weight: Annotated[
        bool,
        Option(
            Panel.BATCH,
            None,
            "Use one automatic weight for a whole stack or batch, so that its frames stay comparable.",
            in_python=False,
        ),
    ] = False
    memory: Annotated[
        str,
        Option(
            Panel.RESOURCES,
            "SIZE",
            "Use at most this much memory, such as 800MB or 2GB. 'auto' allows 70% of the free memory.",
            in_python=False,
            in_fingerprint=False,
        ),
    ] = "auto"

    def __post_init__(self) -> None:
        for declared in OPTIONS:
            value = getattr(self, declared.name)
            if value is None and declared.default is None:
                continue
            if declared.option.is_switch:
                require_boolean(declared.name, value)
            elif declared.option.check:
                declared.option.check(declared.flag, value)
        if self.method is None:
            Nncgm(**self.numeric_settings)  # built only to check the ranges of these numbers
        elif self.as_published:
            self._require_published_model()

    def _require_published_model(self) -> None:
        """Raise `UsageError` if the paper's settings conflict with those that the user has given."""
        try:
            _ = self.settings  # this property builds the paper's settings, and raises if they conflict
        except UsageError as error:
            raise UsageError(
                f"--as-published selects the paper's algorithm, which conflicts with another option. {error}"
            ) from None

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
        """The number given to `--amount`, or else 1. Under `--amount auto`, a later stage blends in the input."""
        return 1.0 if self.amount is None or self.amount == "auto" else float(self.amount)

    @property
    def masks_flaws(self) -> bool:
        """Whether constant margins and clipped, hot or dead pixels are masked, as `--mask auto` asks."""
        return isinstance(self.mask, str) and (self.mask == "auto" or self.mask.endswith(parts.AND_AUTO))

    @property
    def numeric_settings(self) -> dict[str, Any]:
        """The weight, gain, read noise and offset that were given to `auto`, as keywords for a method."""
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
        """Return this request with `factor` applied to its weight.

        If the method's weight is a number, it is multiplied by `factor`. Otherwise, `factor` replaces `weight_factor`.
        """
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
        for option in getattr(field.type, "__metadata__", ()):  # the extra arguments of `Annotated`
            declared.append(Declared(field.name, option.flag or flag_of(field.name), field.default, option))
    return declared


OPTIONS = _declared_options()


def options_of(*, is_auto: bool) -> list[Declared]:
    """Return the options that `auto` takes, or else those that the six methods take."""
    if is_auto:
        return [declared for declared in OPTIONS if not declared.option.methods_only]
    return [declared for declared in OPTIONS if not declared.option.auto_only]
