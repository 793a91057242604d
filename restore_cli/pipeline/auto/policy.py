"""The policy of `auto`: pure functions from measurements to choices. Nothing here reads a pixel.

The measurements are the image's `Traits` and the results of `Trials` on a few crops. Each `choose_` function returns
the request with more of it filled in. docs/auto.md gives the same rules as tables.

A "sky" is an astronomical image of stars or nebulae, and a "specimen" is a fluorescence micrograph.

An option that the user has set is never changed, except that a camera raw file always gets the sRGB gamma.
`--point-sources` has no negative form, so a sky gets that option whenever its stars can be fitted.

In `request.with_choice(topic, value, reason, **changes)`, only the keywords change the request's options. The first
three arguments are shown to the user, in the form "scene: sky, as the input is a FITS file".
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

_ASKED = "you asked for it"

# These were chosen by trial.
_IMPULSE_SHARE = 0.02  # with at least this fraction of outliers, an L1 fit (`lad`) does better than masking them
_SHOULDER = 0.8  # the fraction of the full scale at which a camera's tone curve begins to flatten
_STARS_FOR_A_SKY = 5  # the fewest point sources that mark an image as a sky, if its file does not say so


class Questions(NamedTuple):
    """Which of the `Trials` the policy needs. Each takes time, so those that are not needed are skipped."""

    impulses: bool
    linear_light: bool


class Trials(NamedTuple):
    """What was learnt by trying a photograph's PSF on a sample of crops."""

    impulse_share: float = 0.0  # the fraction of the pixels that are outliers: sharper than the PSF allows
    is_better_in_linear_light: bool = False


def choose_scene_and_psf(request: Request, traits: Traits) -> Request:
    """Choose the scene, the source of the PSF, its grid, and the saturation level.

    These options affect the estimate of the PSF, so they are chosen before the estimate is made. Otherwise the explicit
    command that `auto` prints, which has them from the start, would give a different estimate.
    """
    if request.scene:
        scene, reason = request.scene, _ASKED
    else:
        scene, reason = _scene(traits)
    request = request.with_choice("scene", scene, reason, scene=scene)
    # The PSF is derived (estimated, or computed from optics) if the user asked for that, or gave no PSF at all.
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
    """Tell whether the image is of a sky or a planet.

    Only `auto` measures `traits`. Under a method's own command, such as `restore nncgm`, the options decide.
    """
    if traits:
        return (request.scene or _scene(traits)[0]) in ("sky", "planet")
    return request.point_sources or request.psf.partition(":")[0] in ("stars", "planet")


def questions_about_psf(request: Request, traits: Traits, psf: Psf) -> Questions:
    """Say which trials `choose_model` will need."""
    # An image "for display" is 8-bit or from a camera, and so is probably gamma-encoded.
    is_gamma_unknown = request.gamma is None and request.scene == "photo" and traits.is_for_display
    return Questions(
        # Impulse noise would select `lad`, which has no choice of penalty, so a given --penalty rules it out.
        impulses=request.scene == "photo" and not request.penalty and not psf.found_no_blur,
        # A PSF that was estimated pixel by pixel already fits the stored values, so those are used without a trial.
        linear_light=is_gamma_unknown and not psf.is_non_parametric,
    )


def choose_model(request: Request, traits: Traits, psf: Psf, trials: Trials) -> Request:
    """Choose the gamma, the method and its settings, the treatment of stars, and the background."""
    gamma, reason = _gamma(request, traits, psf, trials)
    request = request.with_choice("gamma", gamma, reason, gamma=gamma)
    request = _choose_method(request, traits, psf, trials)
    if request.scene == "sky":
        request = _choose_for_stars(request, psf)
    if request.scene == "planet":
        request = _choose_residual(request, "fine markings would otherwise be removed with the noise")
    # `--amount auto` relies on a neural network that was trained to judge photographs. On a page of print, it mistakes
    # letters that a shake has doubled for sharp ones.
    can_judge_change = request.scene == "photo" and not (psf.is_volume or psf.found_no_blur or psf.is_of_print)
    if request.amount is None and can_judge_change:
        reason = "the input should be kept wherever restoring would make it worse"
        request = request.with_choice("amount", "auto", reason, amount="auto")
    if request.psf_error is None and psf.origin == "optics":
        reason = "a real lens never matches its computed PSF exactly"
        request = request.with_choice("PSF error", "auto", reason, psf_error="auto")
    if traits.has_background:
        return request
    if _shows_emission(request):
        reason = "the objects lie on a background level that should not be deblurred"
        return request.with_choice("background", "auto", reason, background="auto")
    return request.with_choice("background", "none", "this kind of scene has no background level to subtract")


def choose_mask(request: Request, traits: Traits, psf: Psf, flaws: Iterable[str]) -> Request:
    """Choose `--mask auto` if any of the `flaws` that were found, such as hot pixels, would mislead the fit."""
    if traits.has_mask:
        return request
    # The harmful flaws as a phrase, or "" if there are none. A sharp image is normally just copied, and needs no mask.
    flaw_names = "" if psf.found_no_blur else harmful_flaws(flaws, request)
    if flaw_names:
        return request.with_choice("mask", "auto", f"the image has {flaw_names}", mask="auto")
    return request.with_choice("mask", "none", "no pixels need to be left out of the fit")


def may_choose_floats(request: Request) -> bool:
    """Tell whether `auto` may save floats. Clipping at white suits a photograph, but loses measured flux."""
    return request.scene in ("sky", "fluorescence") and request.dtype is None


def choose_floats(request: Request, reason: str) -> Request:
    """Choose `float32` for a result that the input's type would clamp or round away."""
    return request.with_choice("type", "float32", reason, dtype="float32")


def _scene(traits: Traits) -> tuple[Scene, str]:
    """Return the kind of scene that the image shows, and the reason. The first rule that applies decides."""
    if traits.has_optical_psf:
        return "fluorescence", "the PSF is computed from a microscope's optics"
    if traits.has_planets_psf:
        return "planet", "you gave --psf planet"
    if traits.has_limb:
        return "planet", "the image shows the edge of a bright disc against an empty sky"
    if traits.instrument == "telescope":
        if traits.is_a_surface:
            return "planet", "the input is a FITS file of a surface, with shadows as well as highlights"
        return "sky", "the input is a FITS file"
    if traits.is_z_stack:
        return "fluorescence", "the input is a z-stack"
    if traits.records_a_dye:
        return "fluorescence", "the file's metadata describe a fluorescence channel"
    if traits.instrument == "microscope" and traits.has_dark_background:
        return "fluorescence", "the image is from a microscope and has a dark background"
    if traits.has_dark_background:
        # A low-light image comes from a scientific detector: its noise grows with the intensity, over an empty field.
        is_low_light = not traits.is_for_display and traits.has_empty_background and traits.has_photon_noise
        # An image that is mostly points is a sky. Points among other structure may instead be a cell's vesicles.
        # Such points count as stars only in a low-light image that was given no PSF, where nothing else can supply one.
        are_stars = traits.is_mostly_points or (is_low_light and not traits.has_psf)
        if traits.point_count >= _STARS_FOR_A_SKY and are_stars:
            return "sky", f"the image has {traits.point_count} similar point sources on a dark background"
        if is_low_light and traits.has_psf:
            return "fluorescence", "the image has photon noise and an empty background, but is not a star field"
    # This test needs no dark background, but is stricter about the noise: its variance must be in proportion to the
    # intensity, and not merely grow with it.
    if traits.is_photon_limited:
        return "fluorescence", PHOTON_LIMITED
    return "photo", "nothing suggests a telescope or a microscope"


def _source_of_psf(scene: Scene, traits: Traits) -> tuple[str, str]:
    """Return the `--psf` for an image that was given none, and the reason. Raise if a specimen lacks its optics."""
    if scene == "photo":
        return "blind", "a photograph's blur can be estimated from its edges"
    if scene == "planet":
        return "planet", "the blur can be measured from the disc's edge or its surface detail"
    if scene == "sky":
        return "stars", "each star is an image of the PSF"

    # The scene is a specimen. Take the first of these lists that is not empty:
    # - the file's channels, except those of transmitted light;
    # - its transmitted-light channels, so that `require_models` can name them in its error;
    # - one blank channel, all of whose optics are missing.
    not_transmitted = [channel for channel in traits.recorded if channel.modality != TRANSMITTED]
    channels = not_transmitted or traits.recorded or [Channel()]
    require_models(channels)  # raises if the PSF of a channel's kind of microscopy cannot be computed
    modalities = {channel.modality for channel in channels}
    spec = modalities.pop() if len(modalities) == 1 else "optics"  # "optics" takes each channel's kind from the file
    # `NEEDED` lists the keys of `--psf`, such as na and wavelength, that each kind of microscopy requires.
    missing = [key for channel in channels for key in NEEDED[channel.modality] if key not in channel.optics]
    if traits.has_voxel_size and not missing:
        return f"{spec}:na=fit", "the file records the optics, but the effective NA is usually below the nominal one"
    is_known_only_by_noise = traits.is_photon_limited and traits.instrument is None and not traits.has_depth
    raise lack_of_optics(
        spec, missing, has_voxel_size=traits.has_voxel_size, is_known_only_by_noise=is_known_only_by_noise
    )


def _may_vary(psf_option: str, traits: Traits) -> bool:
    """Tell whether the PSF that this value of `--psf` asks for could differ from place to place."""
    spec = derived_spec(psf_option)  # None unless the PSF is to be estimated, or computed from optics
    if spec is None or spec.name == "planet":
        return False
    # If the sample's refractive index differs from the immersion medium's, the computed PSF changes with depth.
    return spec.is_estimated or (traits.has_depth and "sample-index" in spec.values)


def _choose_saturation(request: Request, traits: Traits) -> Request:
    """Choose `--saturation` from the file's header, or for a night photograph whose lights are clipped."""
    if traits.header_saturation:
        level = traits.header_saturation
        return request.with_choice("saturation", level, "the file's header gives that level", saturation=level)
    if request.scene == "photo" and traits.is_for_display and traits.is_night and traits.is_clipped:
        level = round(_SHOULDER * traits.full_scale)
        reason = "a camera compresses the bright lights of a night scene before it clips them"
        return request.with_choice("saturation", level, reason, saturation=level)
    return request


def _shows_emission(request: Request) -> bool:
    """Tell whether the scene has sources on a dark background, such as stars, nebulae or dyes, and not lit surfaces."""
    return request.scene in ("sky", "fluorescence")


def _gamma(request: Request, traits: Traits, psf: Psf, trials: Trials) -> tuple[Gamma, str]:
    """Return the curve between the stored values and the intensity, and the reason."""
    if traits.is_srgb:
        return "srgb", "the raw file was developed with the sRGB curve"
    if request.gamma:
        return request.gamma, _ASKED
    if request.scene != "photo" or not traits.is_for_display:
        return "linear", "the values are assumed to be proportional to the intensity"
    if psf.is_non_parametric:
        return "linear", "the PSF has been fitted, pixel by pixel, to the values as they are stored"
    if trials.is_better_in_linear_light:
        return "srgb", "a trial on a few crops went better with the sRGB curve undone"
    return "linear", "a trial on a few crops showed no gain from undoing the sRGB curve"


def _choose_method(request: Request, traits: Traits, psf: Psf, trials: Trials) -> Request:
    """Choose `lad` or `nncgm`, and each of its settings that the user has left open."""
    is_emission = _shows_emission(request)
    has_impulses = trials.impulse_share >= _IMPULSE_SHARE
    if has_impulses:
        reason = f"{trials.impulse_share:.0%} of the pixels are impulse noise, which this method ignores"
        request = request.with_choice("method", "lad", reason)
    else:
        request = request.with_choice("method", "nncgm", "it is the best method unless there is impulse noise")

    # Each row has the topic in the summary, the name of the setting, and what `auto` would choose and why.
    proposals: list[tuple[str, str, tuple[Any, str]]] = []
    proposals.append(("noise", "noise_model", _noise_model(request, traits, is_emission)))
    if not has_impulses:
        proposals.append(("penalty", "penalty", _penalty(request)))
    if traits.has_colours or request.channels:
        proposals.append(("colours", "channels", _channels(request)))
    proposals.append(("refine", "refine", _refine(request, psf)))

    # The method's keywords. At first they are only the weight and the camera's parameters, if the user gave those.
    settings = dict(request.numeric_settings)
    for topic, name, proposal in proposals:
        given = getattr(request, name)
        if given is None:
            settings[name], reason = proposal
        else:
            settings[name], reason = given, _ASKED
        request = request.with_choice(topic, settings[name], reason)
    method = Lad if has_impulses else Nncgm
    return replace(request, method=method(algorithm="first-order", **settings))


def _noise_model(request: Request, traits: Traits, is_emission: bool) -> tuple[NoiseModel, str]:
    """Return the noise model, and the reason."""
    if traits.has_variance:
        return "gaussian", "each pixel's variance is known"
    if (request.gain, request.read_noise, request.offset) != (None, None, None):
        return "poisson", "you gave the camera's gain, read noise or offset"
    if not is_emission:
        return "gaussian", "the noise in this kind of scene is about the same everywhere"
    if traits.has_photon_noise:
        return "poisson", "the noise grows with the intensity"
    return "gaussian", "the noise does not measurably grow with the intensity"


def _penalty(request: Request) -> tuple[NncgmPenalty, str]:
    """Return the penalty that suits the scene, and the reason."""
    if request.scene == "planet":
        return "root-hessian", "this penalty leaves no ring in the sky around the disc"
    if _shows_emission(request):
        return "root-hessian", "stars and fluorescent structures are smooth peaks, which this penalty keeps"
    return "tv", "total variation keeps a photograph's edges sharp"


def _channels(request: Request) -> tuple[Channels, str]:
    """Return whether the colours are solved jointly or separately, and the reason."""
    if request.scene == "planet":
        return "separate", "the atmosphere blurs and shifts each colour differently"
    if _shows_emission(request):
        return "separate", "each source has its own colour"
    return "joint", "a photograph's colours have their edges in the same places"


def _refine(request: Request, psf: Psf) -> tuple[bool, str]:
    """Return whether the result is refined to recover its texture, and the reason."""
    if request.scene != "photo" or psf.is_volume:
        return False, "refinement helps only photographs"
    if psf.found_no_blur:
        return False, "there is no blur to undo"
    return True, "refinement recovers a photograph's fine texture"


def _choose_for_stars(request: Request, psf: Psf) -> Request:
    """Choose a sky's options: a target width, an allowance for the PSF's error, fitted stars, and the residual."""
    if request.target_fwhm is None:
        reason = "stars that were restored any narrower would get rings"
        request = request.with_choice("target", "auto", reason, target_fwhm="auto")
    # For an estimated PSF, `--psf-error auto` is already the default.
    if request.psf_error is None and psf.origin in ("given", "optics"):
        reason = "even a small error in the PSF would put rings around bright stars"
        request = request.with_choice("PSF error", "auto", reason, psf_error="auto")
    if not psf.is_volume and request.settings.channels == "separate":  # stars are fitted only in single planes
        reason = "stars that are fitted as points come out round and without rings"
        request = request.with_choice("point sources", True, reason, point_sources=True)
    return _choose_residual(request, "faint objects would otherwise be removed with the noise")


def _choose_residual(request: Request, reason: str) -> Request:
    """Turn `--add-residual` on for this reason, unless the user has set it either way."""
    if request.add_residual is None:
        return request.with_choice("add residual", True, reason, add_residual=True)
    return request.with_choice("add residual", request.add_residual, _ASKED)
