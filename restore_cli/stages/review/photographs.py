"""Judges a photograph by the confidence map of its whole frame.

The map estimates the real share of the change: the part of it that is true detail, and not ringing or noise. It comes
from a small neural network. The result is then blended with the input, and keeps less of the change where less is real.
"""

from restore_cli.model.psf import Psf
from restore_cli.options.request import Request
from restore_cli.stages.confidence.summary import Summary
from restore_cli.stages.review.verdict import Review

_LEAST_REAL = 0.5  # above this real share, the unblended result is nearer the truth than the input is
_CLEAR_GAIN = 2.0  # dB; under an estimated PSF, this expected gain makes up for a low real share
# The network overrates the result of a smooth PSF that is too wide, but the checks of `verdict` detect the ringing. If
# they do, and the user gave the PSF, the result needs this real share. An estimated PSF is exempt, because those checks
# detect ringing under most real blurs that vary over the frame. Chosen by trial on simulations.
_LEAST_REAL_DESPITE_RINGS = 0.95
_ALL_KEPT = 0.995  # a share that would be printed as 100%

# Amplified noise, too high a background and lost contrast are faults of the settings and not of the PSF. The network
# cannot name them, so the verdict that found them stands.
_FAULTS_OF_SETTINGS = ("noise_gain", "below_floor", "result_contrast")


def judge_photograph(summary: Summary, by_tiles: Review, request: Request, psf: Psf) -> Review:
    """Judge a photograph. `summary` sums up its confidence map, and `by_tiles` is the review from `verdict.judge`.

    `summary.real` is the real share, `summary.kept` is the share of the change that the blend keeps, and `summary.gain`
    is the expected rise of the PSNR in dB. `summary.squared_change` is 0 if the result equals the input.
    """
    if by_tiles.diagnostic in _FAULTS_OF_SETTINGS or not summary.squared_change:
        return by_tiles
    real_share = min(max(summary.real, 0), 1)
    reason = f"{real_share:.0%} of the change seems real"
    if summary.kept < _ALL_KEPT:
        reason += f", and {summary.kept:.0%} of it is kept"
    if psf.estimate:
        helps = summary.real >= _LEAST_REAL or summary.gain >= _CLEAR_GAIN
    else:
        helps = summary.real >= (_LEAST_REAL_DESPITE_RINGS if by_tiles.has_misfit_or_ghosts else _LEAST_REAL)
    if helps:
        return Review("improved", reason)
    reason = f"only {reason}" if summary.real < _LEAST_REAL else f"{by_tiles.reason}, although {reason}"
    return Review("doubtful", reason, _suggestion(request, psf))


def _suggestion(request: Request, psf: Psf) -> str:
    """Name the likely cause of a doubtful result, and what the user can do about it."""
    if psf.origin == "blind":
        advice = (
            "The blur probably differs across the frame, as with moving subjects or several depths. Give the part "
            "that matters as --region X,Y,WIDTH,HEIGHT, or choose its blur by eye with restore sweep."
        )
    else:
        advice = "The PSF probably does not match the blur. Check its size and orientation, or try --psf blind."
    if request.amount != "auto":
        advice += " --amount auto keeps the input wherever it is better."
    return advice
