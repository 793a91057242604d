"""Judges a photograph by the confidence map of its whole frame.

The map estimates the real share of the change: the part of it that is true detail, and not ringing or noise. It comes
from a small neural network. The result is then blended with the input, and keeps less of the change where less is real.
"""

from restore_cli.model.psf import Psf
from restore_cli.options.request import Request
from restore_cli.stages.confidence.summary import Summary
from restore_cli.stages.review.verdict import Review

_LEAST_REAL = 0.5  # from this real share on, the whole change lowers the error; see `stages.confidence`
_CLEAR_GAIN = 2.0  # dB; a blend that is expected to gain this is improved, even if much was held back
# The network overrates a smooth PSF that is too wide, but the tiles' diagnostics see its rings. If they see rings, a
# given PSF needs this real share. An estimated PSF is exempt, because the diagnostics see rings under most real blurs
# that vary over the frame. Chosen by trial on simulations.
_LEAST_REAL_DESPITE_RINGS = 0.95
_ALL_KEPT = 0.995  # a share that would be printed as 100%

# Faults of the settings and not of the PSF. The network cannot name them, so the tiles' own diagnostics stand.
_FAULTS_OF_SETTINGS = ("noise_gain", "below_floor", "result_contrast")


def judge_photograph(summary: Summary, by_tiles: Review, request: Request, psf: Psf) -> Review:
    """Judge a photograph. `summary` is that of its confidence map, and `by_tiles` is its diagnostics' verdict.

    `summary.real` is the real share, `summary.kept` is the share of the change that the blend keeps, and `summary.gain`
    is the expected fall of the error in dB.
    """
    if by_tiles.diagnostic in _FAULTS_OF_SETTINGS or not summary.change:
        return by_tiles
    real_share = min(max(summary.real, 0), 1)
    reason = f"{real_share:.0%} of the change seems real"
    if summary.kept < _ALL_KEPT:
        reason += f", and {summary.kept:.0%} of it is kept"
    if psf.estimate:
        helps = summary.real >= _LEAST_REAL or summary.gain >= _CLEAR_GAIN
    else:
        helps = summary.real >= (_LEAST_REAL_DESPITE_RINGS if by_tiles.sees_rings else _LEAST_REAL)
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
