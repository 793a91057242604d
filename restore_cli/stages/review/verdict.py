"""Judges a restored image from the `diagnostics` of its tiles.

`judge` applies a series of checks, and the first that fails gives the verdict, its reason and a suggestion. Unless a
limit states its own source, it was chosen by trial on the images with known originals that docs/review.md names.

The checks use these measurements, which compare the result with the input or with the result blurred again:

    noise gain      the result's noise over the input's
    sharpening      the factor by which the root mean square of the gradients has grown
    concentration   the factor by which the gradients have become sparser; a blur that is undone raises it above 1
    abruptness      (an edge's rise over one pixel) / (its rise over four): 1 for a step, and 0.25 for a ramp
    unexplained     the share of the input's detail that is left in the residual, input - blurred result
    ringing         the strength of the new edges, of the opposite sign, that lie beside the true ones
    detail          the root mean square of what heavy smoothing removes from the input, or 0 if that is only noise
    contrasts       the standard deviations of the smoothed input and of the smoothed result
    ring_depth      the depth of the dark rings around bright stars, divided by the allowed depth
    rims            the share of the voxels where the blurred result clearly exceeds the input, divided by the allowed
                    share. In trying to lessen such an excess, the solver digs dark rims around bright bodies.
    below_floor     the share of the input that is clearly darker than the result is allowed to be
    psf_peak        the fraction of the PSF's flux in its brightest pixel
    is_emission     whether the scene is bright sources on a background, as a sky or a fluorescent specimen is

`weight_flag` is, throughout, the option that makes the result smoother, without its dashes. It is usually "weight".
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from restore_cli.stages.review.diagnostics import Diagnostics

_MOST_NOISE_GAIN = 5.0
_WEIGHT_FACTOR_FOR_NOISE = 4.0  # the suggested change of the weight, if the noise gain exceeds its limit
_MOST_BELOW_FLOOR = 0.25  # the share of the input that may lie below the least value that the result can take

# The unexplained share may reach  0.008 * max(concentration, 1).  The sharper a result's peaks are, the more a
# slight error of the PSF leaves in the residual.
_MOST_UNEXPLAINED = 0.008
_ERASED_SHARE = 0.15  # more than an error of the PSF leaves unexplained, so whole sources must be missing
_WEIGHT_FACTOR_FOR_ERASED = 0.1

# The least allowed ratios (result / input) of the contrast and of the gradients. Undoing a blur raises both. The limits
# are below 1 because removing noise lowers them.
_LEAST_CONTRAST_KEPT = 0.5
_LEAST_STEEPNESS_KEPT = 0.9

_SHARP_ABRUPTNESS = 0.43  # edges with a greater abruptness count as sharp
_RAMP_ABRUPTNESS = 0.32  # edges with a lower abruptness count as long ramps
# The gradients must grow by this factor for a blur to count as undone, and by more if the edges are still ramps.
_LEAST_SHARPENING = 1.15
_LEAST_SHARPENING_OF_RAMPS = 1.3

# The concentration must reach  1.04 + 20 * unexplained + 2.5 * ringing.  The limit is a sum so that several weak signs
# of a wrong PSF can together make a result doubtful.
_LEAST_CONCENTRATION = 1.04
_CONCENTRATION_PER_UNEXPLAINED = 20
_CONCENTRATION_PER_RINGING = 2.5
_NEGLIGIBLE_UNEXPLAINED = _MOST_UNEXPLAINED / 8

# A PSF with more than this fraction of its flux in one pixel leaves nothing to sharpen.
_UNDERSAMPLED_PEAK = 0.5
# A result with less than this fraction of the input's noise has been denoised.
_DENOISED_NOISE_GAIN = 0.5
# If the result keeps less than this fraction of the noise, the input is taken to have been mostly noise.
_NOISY_INPUT_NOISE_GAIN = 0.1
# Such an input needs only this concentration. On confocal images reduced to few photons, and on simulated tomograms,
# the right PSF gives 1.04 or more. A PSF of half the width mostly gives 1.02 or less.
_LEAST_CONCENTRATION_IF_NOISY = 1.03

_CHECK_THE_PSF = "Check the PSF's size and orientation; if it was estimated, try a part with clear edges, or give one."


@dataclass(frozen=True)
class Review:
    """A verdict and its reason. The other fields are set only if it is doubtful."""

    verdict: Literal["improved", "unchanged", "doubtful"]
    reason: str  # a clause, with no capital and no full stop
    suggestion: str | None = None  # what the user can do, in whole sentences
    weight_factor: float | None = None  # the factor on the weight with which `auto` may try again
    diagnostic: str | None = None  # what has failed: a field of `Diagnostics`, or a check of the flux or of a sky
    size: float = 0.0  # the fault's severity, by which two attempts are ranked; 0 if the check has no such measure

    @property
    def warning(self) -> str | None:
        """The warning about a doubtful result, or None for any other."""
        if not self.suggestion:
            return None
        return f"The result is doubtful: {self.reason}. {self.suggestion}"

    @property
    def has_misfit_or_ghosts(self) -> bool:
        """Whether the result is doubtful for unexplained detail (misfit) or for added edges (ghosts)."""
        return self.diagnostic in ("unexplained", "concentration")

    def entry(self) -> dict[str, str]:
        """Return the review as the log records it."""
        return {"verdict": self.verdict, "reason": self.reason}

    def is_better_than(self, other: "Review") -> bool:
        """Tell whether this result is improved, or has the same fault as `other` but less severely."""
        return self.verdict == "improved" or (self.diagnostic == other.diagnostic and self.size < other.size)


UNCHANGED = Review("unchanged", "no blur was found, and the pixels are the input's")


def judge(tiles: Sequence[Diagnostics], weight_flag: str, how_to_allow_negatives: str) -> Review:
    """Return the verdict on an image. `how_to_allow_negatives` is a phrase for a suggestion, from `advice`."""
    noise_gain = float(np.median([tile.noise_gain for tile in tiles]))
    doubt = (
        _amplified_noise(noise_gain, weight_flag)
        or _floor_too_high(tiles, how_to_allow_negatives)
        or _dark_rings(tiles)
        or _dark_rims(tiles)
    )
    if doubt:
        return doubt

    mean = _mean_by_detail(tiles)
    if mean is None:
        harmless = Review("improved", "no detail stands clear of the noise, and none was invented")
        return _lost_contrast(tiles, weight_flag) or harmless

    doubt = (
        _erased_sources(mean, weight_flag)
        or _unexplained_detail(mean, weight_flag)
        or _lost_contrast(tiles, weight_flag)
        or _softer_edges(mean)
    )
    if doubt:
        return doubt
    if not _is_sharper(mean):
        return _judge_unsharpened(mean, noise_gain, weight_flag)
    sharper = Review("improved", f"edges are {mean.sharpening:.1f} times as steep, and no harm is seen")
    return _added_edges(mean, noise_gain) or sharper


def _mean_by_detail(tiles: Sequence[Diagnostics]) -> Diagnostics | None:
    """Return the mean of the tiles' diagnostics, weighted by their detail, or None if no tile has any.

    The mean of `is_emission` still serves as a flag: it is nonzero if any tile with detail has that flag.
    """
    most_detail = max(tile.detail for tile in tiles)
    if not most_detail:
        return None
    weights = [tile.detail / most_detail for tile in tiles]
    return Diagnostics(*np.average(tiles, axis=0, weights=weights).tolist())


def _amplified_noise(noise_gain: float, weight_flag: str) -> Review | None:
    """Doubt a result whose featureless parts are far noisier than the input's."""
    if noise_gain > _MOST_NOISE_GAIN:
        reason = f"the plain parts have {noise_gain:.0f} times the noise or ripple that they had"
        suggestion = f"Raise --{weight_flag}, or check the PSF."
        return Review(
            "doubtful",
            reason,
            suggestion,
            weight_factor=_WEIGHT_FACTOR_FOR_NOISE,
            diagnostic="noise_gain",
            size=noise_gain,
        )
    return None


def _floor_too_high(tiles: Sequence[Diagnostics], how_to_allow_negatives: str) -> Review | None:
    """Doubt a result that is kept above a background, or above zero, although much of the input lies below it."""
    share = float(np.mean([tile.below_floor for tile in tiles]))
    if share > _MOST_BELOW_FLOOR:
        reason = f"{share:.0%} of the input is darker than the result may be"
        suggestion = f"Give a lower --background, or to allow negative values {how_to_allow_negatives}."
        return Review("doubtful", reason, suggestion, diagnostic="below_floor")
    return None


def _dark_rings(tiles: Sequence[Diagnostics]) -> Review | None:
    """Doubt a sky in which the bright stars of a typical tile have dark rings."""
    relative_depth = np.median([tile.ring_depth for tile in tiles])  # the rings' depth, divided by the allowed depth
    if relative_depth > 1:
        suggestion = "Restore linear data and not a stretched image; or raise --psf-error or --target-fwhm."
        return Review("doubtful", "the bright stars have dark rings", suggestion)
    return None


def _dark_rims(tiles: Sequence[Diagnostics]) -> Review | None:
    """Doubt a volume in which the bright bodies of any tile have dark rims."""
    relative_share = max(tile.rims for tile in tiles)  # the share that is too bright, divided by the allowed share
    if relative_share > 1:
        reason = "bright bodies have dark rims, as the PSF spreads more light beside them than the stack holds"
        return Review("doubtful", reason, "Check the PSF.", diagnostic="rims", size=relative_share)
    return None


def _erased_sources(mean: Diagnostics, weight_flag: str) -> Review | None:
    """Doubt a sky or a specimen whose residual holds whole sources."""
    if mean.is_emission and mean.unexplained > _ERASED_SHARE:
        reason = f"sources that hold {mean.unexplained:.0%} of the input's detail are erased"
        suggestion = f"Lower --{weight_flag} tenfold, or check the PSF."
        return Review(
            "doubtful",
            reason,
            suggestion,
            weight_factor=_WEIGHT_FACTOR_FOR_ERASED,
            diagnostic="unexplained",
            size=mean.unexplained,
        )
    return None


def _unexplained_detail(mean: Diagnostics, weight_flag: str) -> Review | None:
    """Doubt a result whose residual holds more detail than a slight error of the PSF would leave."""
    if mean.unexplained > _MOST_UNEXPLAINED * max(mean.concentration, 1):
        reason = f"it leaves {mean.unexplained:.0%} of the input's detail unexplained, as rings or lost detail do"
        suggestion = f"{_CHECK_THE_PSF} If it is right, lower --{weight_flag}."
        return Review("doubtful", reason, suggestion, diagnostic="unexplained", size=mean.unexplained)
    return None


def _lost_contrast(tiles: Sequence[Diagnostics], weight_flag: str) -> Review | None:
    """Doubt a result that has lost most of the input's contrast, such as one that is blank or smeared flat."""
    before = math.hypot(*(tile.input_contrast for tile in tiles))
    after = math.hypot(*(tile.result_contrast for tile in tiles))
    if after >= _LEAST_CONTRAST_KEPT * before:
        return None
    reason = f"it has only {after / before:.0%} of the input's contrast"
    suggestion = (
        f"Lower --{weight_flag} or any --target-fwhm. If the scene is dark on a bright ground, give --background 0."
    )
    return Review("doubtful", reason, suggestion, diagnostic="result_contrast")


def _softer_edges(mean: Diagnostics) -> Review | None:
    """Doubt a result that is more blurred than its input."""
    if mean.sharpening < _LEAST_STEEPNESS_KEPT:
        reason = f"the edges are only {mean.sharpening:.0%} as steep as the input's"
        return Review("doubtful", reason, "Give a --target-fwhm that is narrower than the PSF, or check the PSF.")
    return None


def _is_sharper(mean: Diagnostics) -> bool:
    """Tell whether the gradients have grown enough for a blur to count as undone."""
    has_ramps = mean.abruptness < _RAMP_ABRUPTNESS and not mean.is_emission
    least = _LEAST_SHARPENING_OF_RAMPS if has_ramps else _LEAST_SHARPENING
    is_too_soft = mean.sharpening < least  # false for a NaN, so that a failed measurement raises no doubt
    return not is_too_soft


def _judge_unsharpened(mean: Diagnostics, noise_gain: float, weight_flag: str) -> Review:
    """Judge a result that is hardly sharper than its input, which is right only if there was little blur to undo."""
    if mean.abruptness > _SHARP_ABRUPTNESS:
        return Review("improved", "the blur was slight, and no harm is seen")
    if mean.is_emission and mean.psf_peak > _UNDERSAMPLED_PEAK:
        return _judge_undersampled(noise_gain)
    reason = "the edges are still soft, and hardly steeper than they were"
    return Review("doubtful", reason, f"The PSF may be too small, or --{weight_flag} too large.")


def _judge_undersampled(noise_gain: float) -> Review:
    """Judge a result that is no sharper because its PSF hardly reaches beyond one pixel."""
    if noise_gain < _DENOISED_NOISE_GAIN:
        return Review("improved", "the PSF lies mostly within one pixel, so only noise was removed")
    suggestion = "Check the PSF and the voxel size. If they are right, the sampling is too coarse for deconvolution."
    return Review("doubtful", "the PSF lies mostly within one pixel, so little has changed", suggestion)


def _added_edges(mean: Diagnostics, noise_gain: float) -> Review | None:
    """Doubt a result whose gradients have grown without becoming sparser, which is the mark of ghosts and halos."""
    # Ghosts lower the concentration, but so does amplified noise. If the edges are sharp, the data are fitted and there
    # is no ringing, a low concentration is put down to noise.
    if mean.abruptness > _SHARP_ABRUPTNESS and mean.unexplained < _NEGLIGIBLE_UNEXPLAINED and not mean.ringing:
        return None
    if mean.is_emission and noise_gain < _NOISY_INPUT_NOISE_GAIN:
        least = _LEAST_CONCENTRATION_IF_NOISY
    else:
        least = _LEAST_CONCENTRATION + _CONCENTRATION_PER_UNEXPLAINED * max(mean.unexplained, 0)
        least += _CONCENTRATION_PER_RINGING * mean.ringing
    if mean.concentration < least:
        reason = "edges were added rather than sharpened, as by ghosts or rings"
        return Review("doubtful", reason, _CHECK_THE_PSF, diagnostic="concentration")
    return None
