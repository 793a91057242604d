"""The policy. Each function makes one choice and notes its reason; whatever the user has set stands."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, TypeVar

from restore_cli.engine.inspect import FLAW_NAMES
from restore_cli.engine.psfs import FoundPsf
from restore_cli.engine.subject import Conditions
from restore_cli.errors import DataError
from restore_cli.model.psf import derived_spec
from restore_cli.pixels.series import Series
from restore_cli.pixels.units import Gamma
from restore_cli.policy.plan import Choice, Plan, Wishes
from restore_cli.policy.traits import Traits
from restore_cli.settings import Channels, Lad, Nncgm, NncgmPenalty, NoiseModel, Scene, Settings

_Value = TypeVar("_Value")

_IMPULSES = 0.02  # the share of outliers from which an absolute fit serves better than leaving them out
_SHOULDER = 0.8  # of white: where a camera's curve begins to flatten
_OPTICS = {"na": "NA", "wavelength": "NM", "index": "INDEX"}


def choose(
    series: Series,
    conditions: Conditions,
    wishes: Wishes,
    given: FoundPsf | str | None,
    find_psf: Callable[[str, Conditions], FoundPsf],
) -> tuple[Plan, FoundPsf]:
    """`given` is the user's PSF, or how to derive it. It is derived only once all that bears on it has been chosen."""
    policy = _Policy(series, conditions, wishes, Traits(series, conditions))
    scene = policy.pick("scene", wishes.scene, lambda: policy.scene(given))
    spec = None if given else policy.pick("PSF", None, lambda: policy.psf_source(scene))
    saturation = policy.saturation() if scene == "photo" and conditions.mask is None else None
    if isinstance(given, FoundPsf):
        psf = given
    else:
        psf = find_psf(given or spec or "", replace(conditions, saturation=saturation or conditions.saturation))
    gamma = policy.pick("gamma", wishes.gamma, lambda: policy.gamma(scene, psf))
    settings = policy.method(scene, psf)
    flaws = set() if conditions.mask is not None else policy.flaws(psf, settings)
    mask = conditions.mask is None and policy.pick("mask", None, lambda: _mask(flaws)) == "auto"
    background = conditions.background is None and policy.pick("background", None, policy.background) == "auto"
    plan = Plan(
        settings=settings,
        psf=spec,
        gamma=gamma,
        mask="auto" if mask else None,
        saturation=saturation,
        background="auto" if background else None,
        choices=tuple(policy.choices),
    )
    return plan, psf


@dataclass
class _Policy:
    series: Series
    conditions: Conditions
    wishes: Wishes
    traits: Traits
    choices: list[Choice] = field(default_factory=list)
    is_emission: bool = False  # light on a dark ground: stars, nebulae, dyes

    def pick(self, topic: str, wish: _Value | None, decide: Callable[[], tuple[_Value, str]]) -> _Value:
        value, reason = decide() if wish is None else (wish, "you asked")
        self.choices.append(Choice(topic, "yes" if value is True else "no" if value is False else str(value), reason))
        return value

    def scene(self, psf: FoundPsf | str | None) -> tuple[Scene, str]:
        series, traits = self.series, self.traits
        if series.instrument == "telescope":
            return "sky", "it is a FITS file"
        derived = derived_spec(psf) if isinstance(psf, str) else None
        if psf.is_volume if isinstance(psf, FoundPsf) else series.depth > 1 and (not derived or derived.may_be_deep):
            return "fluorescence", "it is a z-stack"
        if series.instrument == "microscope" and traits.has_dark_ground:
            return "fluorescence", "a microscope recorded it, and its ground is dark"
        if traits.has_dark_ground:
            counts_photons = not traits.is_for_display and traits.has_empty_ground and traits.has_photon_noise
            if traits.is_mostly_points or (counts_photons and traits.point_count):
                return "sky", f"it has {traits.point_count} like points of light on a dark ground"
            if counts_photons:
                return "fluorescence", "it counts photons on an empty ground, and is no star field"
        return "photo", "nothing marks it as a sky or a specimen"

    def psf_source(self, scene: Scene) -> tuple[str, str]:
        if scene == "photo":
            return "blind", "a photograph's edges show its blur"
        if scene == "sky":
            return "stars", "each star is an image of the PSF"
        recorded = self.series.optics or [{}]
        missing = [key for key in _OPTICS if any(key not in optics for optics in recorded)]
        has_voxel = self.conditions.voxel or self.series.voxel
        if has_voxel and not missing:
            is_confocal = self.series.is_confocal and all("excitation" in optics for optics in recorded)
            return "confocal" if is_confocal else "widefield", "the file records the optics"
        spec = ",".join(f"{key}={_OPTICS[key]}" for key in missing)
        options = f"--psf widefield{':' * bool(spec)}{spec}" + ("" if has_voxel else " --voxel-size Z,Y,X")
        raise DataError(
            f"Too little of the optics is recorded to compute the PSF. Add {options}, with wavelengths in nm and "
            "voxels in micrometres (or confocal: in place of widefield:); --psf with a file of a bead; or --psf beads "
            "if the picture has some. If it is no fluorescence image, add --scene photo or --scene sky."
        )

    def gamma(self, scene: Scene, psf: FoundPsf) -> tuple[Gamma, str]:
        if scene != "photo" or not self.traits.is_for_display:
            return "linear", "its values are taken for amounts of light"
        if psf.estimate:
            return "linear", "the PSF has been estimated for the values as they are stored"
        if self.traits.blurred_in_linear_light(psf.kernels):
            return "srgb", "a sample is restored better in linear light"
        return "linear", "a sample is restored no better in linear light"

    def method(self, scene: Scene, psf: FoundPsf) -> Settings:
        wishes, pick = self.wishes, self.pick
        self.is_emission = scene == "fluorescence" or (scene == "sky" and self.traits.has_dark_ground)
        share = 0.0 if self.is_emission or wishes.penalty else self.traits.outlier_share(psf.kernels)
        if is_lad := share >= _IMPULSES:
            self.choices.append(Choice("method", "lad", f"{share:.0%} of the pixels are impulses"))
        else:
            self.choices.append(Choice("method", "nncgm", "it is the best without impulse noise"))
        chosen: dict[str, Any] = {key: asdict(wishes)[key] for key in ("weight", "gain", "read_noise", "offset")}
        chosen["noise_model"] = pick("noise", wishes.noise_model, self.noise_model)
        if not is_lad:
            chosen["penalty"] = pick("penalty", wishes.penalty, self.penalty)
        if self.series.has_colours or wishes.channels:
            chosen["channels"] = pick("colours", wishes.channels, self.channels)
        chosen["refine"] = pick("refine", wishes.refine, lambda: self.refine(psf))
        return (Lad if is_lad else Nncgm)(algorithm="first-order", **chosen)

    def noise_model(self) -> tuple[NoiseModel, str]:
        wishes = self.wishes
        if self.conditions.variance is not None:
            return "gaussian", "you gave each pixel's variance"
        if (wishes.gain, wishes.read_noise, wishes.offset) != (None, None, None):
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

    def refine(self, psf: FoundPsf) -> tuple[bool, str]:
        if self.is_emission or psf.is_volume:
            return False, "only photographs gain by it"
        if psf.found_none:
            return False, "there is no blur to undo"
        return True, "a photograph's patches repeat"

    def flaws(self, psf: FoundPsf, settings: Settings) -> set[str]:
        kinds = set() if psf.found_none else self.traits.flaws(psf.kernels, settings)
        return kinds - {"hot_or_dead"} if isinstance(settings, Lad) else kinds

    def saturation(self) -> float | None:
        if not (self.traits.is_for_display and self.traits.is_night and self.traits.is_clipped):
            return None
        level = round(_SHOULDER * self.series.units.full_scale)
        return self.pick("saturation", None, lambda: (level, "a camera flattens a night's lights before it clips them"))

    def background(self) -> tuple[str, str]:
        if self.is_emission:
            return "auto", "the light stands on a sky or a floor"
        return "none", "it has no empty ground"


def _mask(flaws: set[str]) -> tuple[str, str]:
    if not flaws:
        return "none", "no flaw needs leaving out"
    return "auto", "it has " + " and ".join(name for kind, name in FLAW_NAMES.items() if kind in flaws)
