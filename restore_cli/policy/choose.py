"""The policy. Each function makes one choice and notes its reason; whatever the user has set stands."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from restore_cli.data.image import Image
from restore_cli.data.units import Gamma
from restore_cli.engine.calibration import FLAW_NAMES
from restore_cli.engine.inspection import Findings
from restore_cli.engine.microscope import require_models
from restore_cli.engine.request import Choice, Request
from restore_cli.errors import DataError
from restore_cli.model.psf import Psf, derived_spec
from restore_cli.model.psf.channel import Channel
from restore_cli.model.psf.optics import NEEDED
from restore_cli.policy.traits import Traits
from restore_cli.settings import Channels, Lad, Nncgm, NncgmPenalty, NoiseModel, Scene, Settings

_Value = TypeVar("_Value")

_IMPULSES = 0.02  # the share of outliers from which an absolute fit serves better than leaving them out
_SHOULDER = 0.8  # of white: where a camera's curve begins to flatten
_FEWEST_STARS, _STAR_FIELD = 3, 5  # to make a PSF of; and to show that a picture is a sky
_PLACEHOLDERS = {"na": "NA", "wavelength": "NM", "excitation": "NM", "index": "INDEX", "sheet": "THICKNESS"}


class Policy:
    """Fills in a request in two steps, between which its PSF is found."""

    def __init__(self, series: Image, request: Request, findings: Sequence[Findings]) -> None:
        assert request.auto is not None
        self.series, self.request, self.given = series, request, request.auto
        self.traits = Traits(series, request, findings)
        self.has_mask = request.mask is not None or series.mask is not None
        self.choices: list[Choice] = []
        self.has_stars = False
        self.is_emission = False  # light on a dark background: stars, nebulae, dyes

    def before_psf(self, psf: Psf | None) -> Request:
        """`psf` is the user's, unless that is yet to be derived."""
        request = self.request
        self.kind = scene = self.pick("scene", self.given.scene, lambda: self.scene(psf))
        self.has_stars = scene == "sky" and self.traits.point_count > 0
        if not (psf or request.psf):
            request = replace(request, psf=self.pick("PSF", None, lambda: self.psf_source(scene)))
        if not psf and request.psf_grid is None and _may_vary(request.psf):
            request = replace(request, psf_grid="auto")
            self.choices.append(Choice("PSF grid", "auto", "the blur may vary over the frame"))
        if request.saturation is None and not self.has_mask and (level := self.saturation(scene)):
            request = replace(request, saturation=level)
        self.request = request
        return request

    def after_psf(self, psf: Psf) -> Request:
        request = replace(self.request, gamma=self.pick("gamma", self.given.gamma, lambda: self.gamma(self.kind, psf)))
        request = replace(request, settings=self.method(self.kind, psf))
        request = self.for_stars(request, psf) if self.has_stars else request
        if request.psf_error is None and psf.is_computed:
            request = replace(request, psf_error="auto")
            self.choices.append(Choice("PSF error", "auto", "no lens is as its formula has it"))
        request = replace(request, add_residual=request.add_residual or bool(self.given.add_residual))
        if not self.has_mask and self.pick("mask", None, lambda: self.mask(psf, request.settings)) == "auto":
            request = replace(request, mask="auto")
        has_background = request.background is not None or self.series.background is not None
        if not has_background and self.pick("background", None, self.background) == "auto":
            request = replace(request, background="auto")
        return replace(request, auto=None, choices=tuple(self.choices))

    def pick(self, topic: str, asked: _Value | None, decide: Callable[[], tuple[_Value, str]]) -> _Value:
        value, reason = decide() if asked is None else (asked, "you asked")
        self.choices.append(Choice(topic, "yes" if value is True else "no" if value is False else str(value), reason))
        return value

    def scene(self, psf: Psf | None) -> tuple[Scene, str]:
        series, traits = self.series, self.traits
        may_be_blind = not (psf or self.request.psf) and series.depth == 1
        derived = derived_spec(self.request.psf) if self.request.psf and not psf else None
        if derived and not derived.is_estimated:
            return "fluorescence", "its PSF is a microscope's"
        if series.instrument == "telescope":
            if may_be_blind and traits.point_count < _FEWEST_STARS:
                return "photo", "it has too few stars to show the PSF, as on a planet or the Moon"
            return "sky", "it is a FITS file"
        if psf.is_volume if psf else series.depth > 1 and (not derived or derived.may_be_deep):
            return "fluorescence", "it is a z-stack"
        if any(channel.is_fluorescence for channel in series.recorded):
            return "fluorescence", "its file records a dye's light"
        if series.instrument == "microscope" and traits.has_dark_background:
            return "fluorescence", "a microscope recorded it, and its background is dark"
        if traits.has_dark_background:
            counts_photons = not traits.is_for_display and traits.has_empty_background and traits.has_photon_noise
            # Among other structure they may be vesicles, unless they alone can show the PSF.
            if traits.point_count >= _STAR_FIELD and (traits.is_mostly_points or (counts_photons and may_be_blind)):
                return "sky", f"it has {traits.point_count} like points of light on a dark background"
            if counts_photons and not may_be_blind:
                return "fluorescence", "it counts photons on an empty background, and is no star field"
        return "photo", "nothing marks it as a sky or a specimen"

    def psf_source(self, scene: Scene) -> tuple[str, str]:
        if scene == "photo":
            return "blind", "a photograph's edges show its blur"
        if scene == "sky":
            return "stars", "each star is an image of the PSF"
        recorded = self.series.recorded or [Channel()]
        require_models(recorded)
        kinds = {channel.modality for channel in recorded}
        name = next(iter(kinds)) if len(kinds) == 1 else "optics"
        missing = {key: None for each in recorded for key in NEEDED[each.modality] if key not in each.optics}
        if self.series.voxel and not missing:
            return f"{name}:na=fit", "the file records the optics, and a lens seldom fills its aperture"
        spec = ",".join(f"{key}={_PLACEHOLDERS[key]}" for key in missing)
        options = f"--psf {name}{':' * bool(spec)}{spec}" + ("" if self.series.voxel else " --voxel-size Z,Y,X")
        raise DataError(
            f"Too little of the optics is recorded to compute the PSF. Add {options}, with wavelengths in nm and "
            "lengths in micrometres (the kinds are widefield, confocal, two-photon and light-sheet); --psf with a file "
            "of a bead; or --psf beads if the picture has some. If it is no fluorescence image, add --scene photo or "
            "--scene sky."
        )

    def gamma(self, scene: Scene, psf: Psf) -> tuple[Gamma, str]:
        if self.request.gamma == "srgb":
            return "srgb", "it was developed under that curve"
        if scene != "photo" or not self.traits.is_for_display:
            return "linear", "its values are taken for amounts of light"
        if psf.estimate and "spec" not in psf.estimate:
            return "linear", "the PSF has been fitted, pixel by pixel, to the values as they are stored"
        if self.traits.blurred_in_linear_light(psf):
            return "srgb", "a sample is restored better in linear light"
        return "linear", "a sample is restored no better in linear light"

    def method(self, scene: Scene, psf: Psf) -> Settings:
        given, pick = self.given, self.pick
        self.is_emission = (
            scene == "fluorescence" or self.has_stars or (scene == "sky" and self.traits.has_dark_background)
        )
        share = 0.0 if self.is_emission or given.penalty or psf.found_no_blur else self.traits.outlier_share(psf)
        if is_lad := share >= _IMPULSES:
            self.choices.append(Choice("method", "lad", f"{share:.0%} of the pixels are impulses"))
        else:
            self.choices.append(Choice("method", "nncgm", "it is the best without impulse noise"))
        chosen: dict[str, Any] = {key: vars(given)[key] for key in ("weight", "gain", "read_noise", "offset")}
        chosen["noise_model"] = pick("noise", given.noise_model, self.noise_model)
        if not is_lad:
            chosen["penalty"] = pick("penalty", given.penalty, self.penalty)
        if self.series.has_colours or given.channels:
            chosen["channels"] = pick("colours", given.channels, self.channels)
        chosen["refine"] = pick("refine", given.refine, lambda: self.refine(psf))
        return (Lad if is_lad else Nncgm)(algorithm="first-order", **chosen)

    def for_stars(self, request: Request, psf: Psf) -> Request:
        if request.target_fwhm is None:
            request = replace(request, target_fwhm="auto")
            self.choices.append(Choice("target", "auto", "stars that were any narrower would ring"))
        if request.psf_error is None and not psf.estimate:
            request = replace(request, psf_error="auto")
            self.choices.append(Choice("PSF error", "auto", "no PSF is exact beside a bright star"))
        if not psf.is_volume and request.settings.channels == "separate":
            request = replace(request, point_sources=True)
            self.choices.append(Choice("point sources", "yes", "stars are points"))
        adds = self.pick("add residual", self.given.add_residual, lambda: (True, "faint light lies within the noise"))
        return replace(request, add_residual=adds)

    def noise_model(self) -> tuple[NoiseModel, str]:
        given = self.given
        if self.series.variance is not None:
            return "gaussian", "you gave each pixel's variance"
        if (given.gain, given.read_noise, given.offset) != (None, None, None):
            return "poisson", "you described the camera"
        if not self.is_emission:
            return "gaussian", "an evenly lit picture has about even noise"
        if self.traits.has_photon_noise:
            return "poisson", "it grows with the light"
        return "gaussian", "it does not measurably grow with the light"

    def penalty(self) -> tuple[NncgmPenalty, str]:
        if self.is_emission:
            return "root-hessian", "stars and dyes make peaks, not steps"
        return "tv", "surfaces have edges"

    def channels(self) -> tuple[Channels, str]:
        if self.is_emission:
            return "separate", "each point of light has its own colour"
        return "joint", "they share their edges"

    def refine(self, psf: Psf) -> tuple[bool, str]:
        if self.is_emission or psf.is_volume:
            return False, "only photographs gain by it"
        if psf.found_no_blur:
            return False, "there is no blur to undo"
        return True, "a photograph's patches repeat"

    def mask(self, psf: Psf, settings: Settings) -> tuple[str, str]:
        kinds = set() if psf.found_no_blur else self.traits.flaws(psf, settings)
        if isinstance(settings, Lad):
            kinds.discard("hot_or_dead")
        if not kinds:
            return "none", "no flaw needs leaving out"
        return "auto", "it has " + " and ".join(name for kind, name in FLAW_NAMES.items() if kind in kinds)

    def saturation(self, scene: Scene) -> float | None:
        if (recorded := self.series.header.saturation) and self.traits.exceeds(recorded):
            return self.pick("saturation", None, lambda: (recorded, "the header says so"))
        if not (scene == "photo" and self.traits.is_for_display and self.traits.is_night and self.traits.is_clipped):
            return None
        level = round(_SHOULDER * self.series.units.full_scale)
        return self.pick("saturation", None, lambda: (level, "a camera flattens a night's lights before it clips them"))

    def background(self) -> tuple[str, str]:
        if self.is_emission:
            return "auto", "the light stands on a sky or a floor"
        return "none", "it has no empty background"


def _may_vary(psf: str) -> bool:
    spec = derived_spec(psf)
    return spec is not None and (spec.is_estimated or "sample-index" in spec.values)


def with_weight(request: Request, weight: float, fault: str) -> Request:
    """For a second try. The weight is rounded, so that the printed command is short."""
    changed: dict[str, Any] = {"weight": float(f"{weight:.3g}")}
    choice = Choice("weight", str(changed["weight"]), f"the automatic one was doubtful: {fault}")
    return replace(request, settings=replace(request.settings, **changed), choices=(*request.choices, choice))


def with_aperture(request: Request, psf: str, fault: str) -> Request:
    return replace(request, psf=psf, choices=(*request.choices, Choice("PSF", psf, f"yours was doubtful: {fault}")))


def may_choose_floats(request: Request) -> bool:
    """A photograph's white is meant to be white, but the light of a star or a cell is a measurement."""
    return bool(request.choices) and request.dtype is None and request.choices[0].value != "photo"


def with_floats(request: Request) -> Request:
    choice = Choice("type", "float32", "the input's integers cannot hold the brightest sources")
    return replace(request, dtype="float32", choices=(*request.choices, choice))
