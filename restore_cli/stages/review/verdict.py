"""The verdict on a picture, from the signs of its tiles. docs/review.md says where the limits come from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from restore_cli.stages.review.diagnostics import Diagnostics

_MOST_NOISE_GAIN, _MOST_BELOW_FLOOR = 5.0, 0.25
# For each unit of concentration: the sharper its peaks, the more of a picture a slight error of the PSF leaves over.
_MOST_UNEXPLAINED = 0.008
_ERASED = 0.15  # a share of the light's detail that no such error explains
_LEAST_SHARPENING, _LEAST_IF_RAMPS, _LEAST_CONCENTRATION = 1.15, 1.3, 1.04
_PER_UNEXPLAINED, _PER_RINGING = 20, 2.5  # the signs of a wrong PSF add up, where none alone is enough
_ABRUPT, _RAMP = 0.43, 0.32  # a step is at 1, and a long ramp at 0.25

# Undoing a blur can only raise the contrast and the gradients. These two ratios leave room for the noise that goes.
_LEAST_CONTRAST_KEPT = 0.5
_LEAST_STEEPNESS_KEPT = 0.9

# A PSF with more than this fraction of its flux in one pixel leaves nothing to sharpen.
_UNDERSAMPLED_PEAK = 0.5
# A result with less than this fraction of the input's noise has been denoised.
_DENOISED_GAIN = 0.5
# One with less than this fraction had an input that was mostly noise, whose peaks say nothing of the PSF. Its gradients
# need to gather less: on thinned confocal pairs and simulated tomograms, the right PSF gives 1.04 and more, and one of
# half the width mostly 1.02 or less.
_NOISY_INPUT_GAIN = 0.1
_LEAST_CONCENTRATION_IF_NOISY = 1.03

_CHECK_THE_PSF = "Check the PSF's size and orientation; if it was estimated, try a part with clear edges, or give one."


@dataclass(frozen=True)
class Review:
    """A verdict. A doubtful one has a `suggestion`, and names the field of `Diagnostics` that has failed."""

    verdict: Literal["improved", "unchanged", "doubtful"]
    reason: str
    suggestion: str | None = None
    weight_factor: float | None = None
    diagnostic: str | None = None
    size: float = 0.0  # of that figure

    @property
    def warning(self) -> str | None:
        return self.suggestion and f"The result is doubtful: {self.reason}. {self.suggestion}"

    @property
    def sees_rings(self) -> bool:
        """Whether the doubt is about the marks of a wrong PSF."""
        return self.diagnostic in ("unexplained", "concentration")

    def entry(self) -> dict[str, str]:
        return {"verdict": self.verdict, "reason": self.reason}

    def is_better_than(self, other: "Review") -> bool:
        """One fault is not traded for another."""
        return self.verdict == "improved" or (self.diagnostic == other.diagnostic and self.size < other.size)


UNCHANGED = Review("unchanged", "no blur was found, and the pixels are the input's")


def judge(tiles: Sequence[Diagnostics], knob: str, how_to_allow_negatives: str) -> Review:
    """`knob` is the setting that makes the picture smoother. The last argument is a phrase for a remedy."""
    gain = float(np.median([tile.noise_gain for tile in tiles]))
    if gain > _MOST_NOISE_GAIN:
        reason = f"the plain parts have {gain:.0f} times the noise or ripple that they had"
        return Review("doubtful", reason, f"Raise --{knob}, or check the PSF.", 4.0, "noise_gain", gain)
    if (below := float(np.mean([tile.below_floor for tile in tiles]))) > _MOST_BELOW_FLOOR:
        reason = f"{below:.0%} of the input is darker than the result may be"
        return Review(
            "doubtful",
            reason,
            f"Give a lower --background, or to allow negative values {how_to_allow_negatives}.",
            diagnostic="below_floor",
        )
    if np.median([tile.holes for tile in tiles]) > 1:
        suggestion = "Restore linear data and not a stretched picture; or raise --psf-error or --target-fwhm."
        return Review("doubtful", "the bright stars have dark rings", suggestion)
    if (rims := max(tile.rims for tile in tiles)) > 1:
        reason = "bright bodies have dark rims, as the PSF spreads more light beside them than the stack holds"
        return Review("doubtful", reason, "Check the PSF.", None, "rims", rims)
    flattened = _flattened(tiles, knob)
    if not (most := max(tile.detail for tile in tiles)):
        if flattened:
            return flattened
        return Review("improved", "no detail stands clear of the noise, and none was invented")
    diagnostics = Diagnostics(*np.average(tiles, axis=0, weights=[tile.detail / most for tile in tiles]).tolist())

    if diagnostics.is_emission and diagnostics.unexplained > _ERASED:
        reason = f"sources are erased, with {diagnostics.unexplained:.0%} of the input's detail"
        suggestion = f"Lower --{knob} tenfold, or check the PSF."
        return Review("doubtful", reason, suggestion, 0.1, "unexplained", diagnostics.unexplained)
    if diagnostics.unexplained > _MOST_UNEXPLAINED * max(diagnostics.concentration, 1):
        reason = (
            f"it leaves {diagnostics.unexplained:.0%} of the input's detail unexplained, as rings or lost detail do"
        )
        suggestion = f"{_CHECK_THE_PSF} If it is right, lower --{knob}."
        return Review("doubtful", reason, suggestion, None, "unexplained", diagnostics.unexplained)
    if flattened:
        return flattened
    if diagnostics.sharpening < _LEAST_STEEPNESS_KEPT:
        reason = f"the edges are only {diagnostics.sharpening:.0%} as steep as the input's"
        return Review("doubtful", reason, "Give a --target-fwhm that is narrower than the PSF, or check the PSF.")
    is_ramp = diagnostics.abruptness < _RAMP and not diagnostics.is_emission
    if diagnostics.sharpening < (_LEAST_IF_RAMPS if is_ramp else _LEAST_SHARPENING):
        if diagnostics.abruptness > _ABRUPT:
            return Review("improved", "the blur was slight, and no harm is seen")
        if diagnostics.is_emission and diagnostics.psf_peak > _UNDERSAMPLED_PEAK:
            return _undersampled(gain)
        reason = "the edges are still soft, and hardly steeper than they were"
        return Review("doubtful", reason, f"The PSF may be too small, or --{knob} too large.")
    # Amplified noise spreads the gradients too, but leaves the edges abrupt and nothing unexplained.
    may_be_noise = (
        diagnostics.abruptness > _ABRUPT and diagnostics.unexplained < _MOST_UNEXPLAINED / 8 and not diagnostics.ringing
    )
    least = (
        _LEAST_CONCENTRATION + _PER_UNEXPLAINED * max(diagnostics.unexplained, 0) + _PER_RINGING * diagnostics.ringing
    )
    if diagnostics.is_emission and gain < _NOISY_INPUT_GAIN:
        least = _LEAST_CONCENTRATION_IF_NOISY
    if diagnostics.concentration < least and not may_be_noise:
        reason = "edges were added rather than sharpened, as by ghosts or rings"
        return Review("doubtful", reason, _CHECK_THE_PSF, diagnostic="concentration")
    return Review("improved", f"edges are {diagnostics.sharpening:.1f} times as steep, and no harm is seen")


def _undersampled(noise_gain: float) -> Review:
    """Judge a result that is no sharper because its PSF hardly reaches beyond one pixel."""
    if noise_gain < _DENOISED_GAIN:
        return Review("improved", "the PSF lies mostly within one pixel, so only noise was removed")
    suggestion = "Check the PSF and the voxel size. If they are right, the sampling is too coarse for deconvolution."
    return Review("doubtful", "the PSF lies mostly within one pixel, so little has changed", suggestion)


def _flattened(tiles: Sequence[Diagnostics], knob: str) -> Review | None:
    """Doubt a result that has lost most of the input's contrast, as one that is blank or smeared flat has."""
    had = math.hypot(*(tile.input_contrast for tile in tiles))
    has = math.hypot(*(tile.result_contrast for tile in tiles))
    if has >= _LEAST_CONTRAST_KEPT * had:
        return None
    suggestion = f"Lower --{knob} or any --target-fwhm. If the scene is dark on a bright ground, give --background 0."
    return Review(
        "doubtful", f"it has only {has / had:.0%} of the input's contrast", suggestion, diagnostic="result_contrast"
    )
