"""The policy of `auto`: pure functions from measurements to choices. Nothing here reads a pixel.

Each `choose_` function returns the request with more of it filled in, and with the reason for each choice. Whatever the
user has set stands; a switch that is off, such as `point_sources`, counts as unset. docs/auto.md gives the
same rules as tables.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from restore_cli.model.psf import Psf, derived_spec
from restore_cli.model.psf.channel import TRANSMITTED, Channel
from restore_cli.model.psf.optics import NEEDED
from restore_cli.options.request import Request
from restore_cli.pipeline.auto.specimens import PHOTON_LIMITED, lack_of_optics
from restore_cli.pipeline.auto.traits import Traits
from restore_cli.settings import Channels, Gamma, Lad, Nncgm, NncgmPenalty, NoiseModel, Scene
from restore_cli.stages.psf.microscope import require_models
from restore_cli.stages.review.advice import harmful_flaws

_ASKED = "you asked"

# These were chosen by trial.
_IMPULSE_SHARE = 0.02  # the share of outliers from which an absolute fit serves better than leaving them out
_SHOULDER = 0.8  # of white: where a camera's curve begins to flatten
_STARS_FOR_A_SKY = 5  # the fewest that show an image to be a sky, if its file does not say so


class Questions(NamedTuple):
    """Which of the `Trials` the policy needs. They take time, so the others are skipped."""

    impulses: bool
    linear_light: bool


class Trials(NamedTuple):
    """What trying the PSF on a sample has shown."""

    impulse_share: float = 0.0
    is_better_in_linear_light: bool = False


def choose_scene_and_psf(request: Request, traits: Traits) -> Request:
    """Make the choices that bear on an estimate of the PSF, so that the printed command finds the same estimate."""
    scene, reason = (request.scene, _ASKED) if request.scene else _scene(traits)
    request = request.with_choice("scene", scene, reason, scene=scene)
    is_psf_derived = not traits.has_psf or traits.has_derived_psf
    if not traits.has_psf:
        spec, reason = _source_of_psf(scene, traits)
        request = request.with_choice("PSF", spec, reason, psf=spec)
    if is_psf_derived and request.psf_grid is None and _may_vary(request.psf, traits):
        request = request.with_choice("PSF grid", "auto", "the blur may vary over the frame", psf_grid="auto")
    if request.saturation is None and not traits.has_mask:
        request = _choose_saturation(request, traits)
    return request


def is_astronomical(request: Request, traits: Traits | None) -> bool:
    """Tell whether the image is of a sky or a planet: by the traits under `auto`, and otherwise by what is asked."""
    if traits:
        return (request.scene or _scene(traits)[0]) in ("sky", "planet")
    return request.point_sources or request.psf.partition(":")[0] in ("stars", "planet")


def questions_about_psf(request: Request, traits: Traits, psf: Psf) -> Questions:
    """Say which trials `choose_model` will need."""
    is_gamma_open = request.gamma is None and request.scene == "photo" and traits.is_for_display
    return Questions(
        impulses=not (request.scene != "photo" or request.penalty or psf.found_no_blur),
        linear_light=is_gamma_open and not psf.is_non_parametric,
    )


def choose_model(request: Request, traits: Traits, psf: Psf, trials: Trials) -> Request:
    """Choose the gamma, the method and its settings, the treatment of stars, and the background."""
    gamma, reason = _gamma(request, traits, psf, trials)
    request = request.with_choice("gamma", gamma, reason, gamma=gamma)
    request = _choose_method(request, traits, psf, trials)
    if request.scene == "sky":
        request = _choose_for_stars(request, psf)
    if request.scene == "planet":
        request = _choose_residual(request, "fine markings lie within the noise")
    if request.amount is None and request.scene == "photo" and not (psf.is_volume or psf.found_no_blur):
        request = request.with_choice("amount", "auto", "the input is kept wherever it is better", amount="auto")
    if request.psf_error is None and psf.origin == "optics":
        request = request.with_choice("PSF error", "auto", "no lens is as its formula has it", psf_error="auto")
    if traits.has_background:
        return request
    if _shows_emission(request):
        return request.with_choice("background", "auto", "the light stands on a sky or a floor", background="auto")
    return request.with_choice("background", "none", "it has no empty background")


def choose_mask(request: Request, traits: Traits, psf: Psf, flaws: Iterable[str]) -> Request:
    """Leave flaws out of the fit if the calibration has found any that would mislead it."""
    if traits.has_mask:
        return request
    names = "" if psf.found_no_blur else harmful_flaws(flaws, request)
    if names:
        return request.with_choice("mask", "auto", f"it has {names}", mask="auto")
    return request.with_choice("mask", "none", "no flaw needs leaving out")


def may_choose_floats(request: Request) -> bool:
    """Tell whether `auto` may save floats. A photograph's white is meant to be white, but a star's flux is data."""
    return request.scene in ("sky", "fluorescence") and request.dtype is None


def choose_floats(request: Request, reason: str) -> Request:
    """Save as floats a result that the input's type would clamp or round away."""
    return request.with_choice("type", "float32", reason, dtype="float32")


def _scene(traits: Traits) -> tuple[Scene, str]:
    """Tell what the image shows. The first rule that applies decides."""
    needs_an_estimate = not traits.has_psf and not traits.has_depth
    if traits.has_optical_psf:
        return "fluorescence", "its PSF is a microscope's"
    if traits.has_planets_psf:
        return "planet", "its PSF is a planet's"
    if traits.has_limb:
        return "planet", "it shows the limb of a bright disc against an empty sky"
    if traits.instrument == "telescope":
        if traits.is_a_surface:
            return "planet", "it is a FITS file of a surface, with shadows as well as highlights"
        return "sky", "it is a FITS file"
    if traits.is_z_stack:
        return "fluorescence", "it is a z-stack"
    if traits.records_a_dye:
        return "fluorescence", "its file records a dye's light"
    if traits.instrument == "microscope" and traits.has_dark_background:
        return "fluorescence", "a microscope recorded it, and its background is dark"
    if traits.has_dark_background:
        counts_photons = not traits.is_for_display and traits.has_empty_background and traits.has_photon_noise
        # Points among other structure may be vesicles, unless they alone can show the PSF.
        are_stars = traits.is_mostly_points or (counts_photons and needs_an_estimate)
        if traits.point_count >= _STARS_FOR_A_SKY and are_stars:
            return "sky", f"it has {traits.point_count} like points of light on a dark background"
        if counts_photons and not needs_an_estimate:
            return "fluorescence", "it counts photons on an empty background, and is no star field"
    if traits.is_photon_limited:
        return "fluorescence", PHOTON_LIMITED
    return "photo", "nothing marks it as a sky or a specimen"


def _source_of_psf(scene: Scene, traits: Traits) -> tuple[str, str]:
    """Name a PSF for an image that has been given none, or ask for the optics that its file lacks."""
    if scene == "photo":
        return "blind", "a photograph's edges show its blur"
    if scene == "planet":
        return "planet", "its limb and its detail show the seeing"
    if scene == "sky":
        return "stars", "each star is an image of the PSF"

    channels = [each for each in traits.recorded if each.modality != TRANSMITTED] or traits.recorded or [Channel()]
    require_models(channels)
    modalities = {channel.modality for channel in channels}
    spec = modalities.pop() if len(modalities) == 1 else "optics"
    missing = [key for channel in channels for key in NEEDED[channel.modality] if key not in channel.optics]
    if traits.has_voxel_size and not missing:
        return f"{spec}:na=fit", "the file records the optics, and a lens seldom fills its aperture"
    is_plain = traits.is_photon_limited and traits.instrument is None and not traits.has_depth
    raise lack_of_optics(spec, missing, has_voxel_size=traits.has_voxel_size, is_plain=is_plain)


def _may_vary(psf: str, traits: Traits) -> bool:
    """Tell whether the PSF that this specification derives could differ from place to place."""
    spec = derived_spec(psf)
    if spec is None or spec.name == "planet":
        return False
    return spec.is_estimated or (traits.has_depth and "sample-index" in spec.values)


def _choose_saturation(request: Request, traits: Traits) -> Request:
    if traits.header_saturation:
        level = traits.header_saturation
        return request.with_choice("saturation", level, "the header says so", saturation=level)
    if request.scene == "photo" and traits.is_for_display and traits.is_night and traits.is_clipped:
        level = round(_SHOULDER * traits.white)
        reason = "a camera flattens a night's lights before it clips them"
        return request.with_choice("saturation", level, reason, saturation=level)
    return request


def _shows_emission(request: Request) -> bool:
    """Tell whether the image is of light on a dark background, such as stars, nebulae or dyes, and not of surfaces."""
    return request.scene in ("sky", "fluorescence")


def _gamma(request: Request, traits: Traits, psf: Psf, trials: Trials) -> tuple[Gamma, str]:
    if traits.is_srgb:
        return "srgb", "it was developed under that curve"
    if request.gamma:
        return request.gamma, _ASKED
    if request.scene != "photo" or not traits.is_for_display:
        return "linear", "its values are taken for amounts of light"
    if psf.is_non_parametric:
        return "linear", "the PSF has been fitted, pixel by pixel, to the values as they are stored"
    if trials.is_better_in_linear_light:
        return "srgb", "a sample is restored better in linear light"
    return "linear", "a sample is restored no better in linear light"


def _choose_method(request: Request, traits: Traits, psf: Psf, trials: Trials) -> Request:
    """Choose `lad` or `nncgm`, and each of its settings that the user has left open."""
    is_emission = _shows_emission(request)
    has_impulses = trials.impulse_share >= _IMPULSE_SHARE
    if has_impulses:
        request = request.with_choice("method", "lad", f"{trials.impulse_share:.0%} of the pixels are impulses")
    else:
        request = request.with_choice("method", "nncgm", "it is the best without impulse noise")

    # Each row has the topic in the summary, the name of the setting, and what `auto` would choose and why.
    proposals: list[tuple[str, str, tuple[Any, str]]] = []
    proposals.append(("noise", "noise_model", _noise_model(request, traits, is_emission)))
    if not has_impulses:
        proposals.append(("penalty", "penalty", _penalty(request)))
    if traits.has_colours or request.channels:
        proposals.append(("colours", "channels", _channels(request)))
    proposals.append(("refine", "refine", _refine(request, psf)))

    settings = request.numeric_settings
    for topic, name, proposal in proposals:
        typed = getattr(request, name)
        settings[name], reason = proposal if typed is None else (typed, _ASKED)
        request = request.with_choice(topic, settings[name], reason)
    method = Lad if has_impulses else Nncgm
    return replace(request, method=method(algorithm="first-order", **settings))


def _noise_model(request: Request, traits: Traits, is_emission: bool) -> tuple[NoiseModel, str]:
    if traits.has_variance:
        return "gaussian", "each pixel's variance is known"
    if (request.gain, request.read_noise, request.offset) != (None, None, None):
        return "poisson", "you described the camera"
    if not is_emission:
        return "gaussian", "an evenly lit picture has about even noise"
    if traits.has_photon_noise:
        return "poisson", "it grows with the light"
    return "gaussian", "it does not measurably grow with the light"


def _penalty(request: Request) -> tuple[NncgmPenalty, str]:
    if request.scene == "planet":
        return "root-hessian", "it leaves no ring in the sky beside a limb"
    if _shows_emission(request):
        return "root-hessian", "stars and dyes make peaks, not steps"
    return "tv", "surfaces have edges"


def _channels(request: Request) -> tuple[Channels, str]:
    if request.scene == "planet":
        return "separate", "the air blurs and shifts each colour differently"
    if _shows_emission(request):
        return "separate", "each point of light has its own colour"
    return "joint", "they share their edges"


def _refine(request: Request, psf: Psf) -> tuple[bool, str]:
    if request.scene != "photo" or psf.is_volume:
        return False, "only photographs gain by it"
    if psf.found_no_blur:
        return False, "there is no blur to undo"
    return True, "a photograph's patches repeat"


def _choose_for_stars(request: Request, psf: Psf) -> Request:
    """Restore a star field to a finite width, with its stars fitted as points and its noise kept."""
    if request.target_fwhm is None:
        request = request.with_choice("target", "auto", "stars that were any narrower would ring", target_fwhm="auto")
    if request.psf_error is None and psf.origin in ("given", "optics"):  # an estimate has its error by default
        request = request.with_choice("PSF error", "auto", "no PSF is exact beside a bright star", psf_error="auto")
    if not psf.is_volume and request.settings.channels == "separate":
        request = request.with_choice("point sources", True, "stars are points", point_sources=True)
    return _choose_residual(request, "faint light lies within the noise")


def _choose_residual(request: Request, reason: str) -> Request:
    if request.add_residual is None:
        return request.with_choice("add residual", True, reason, add_residual=True)
    return request.with_choice("add residual", request.add_residual, _ASKED)
