"""The textbook rules of --weight-rule. Each searches from the modelled weight to the nearest minimum of its score.

With r the residual of a trial solve, they choose the weight at which

    discrepancy    the root mean square of r equals the noise level (Morozov's discrepancy principle)
    whiteness      the power spectrum of r is flattest (compare Almeida and Figueiredo, "Parameter Estimation for
                   Blind and Non-Blind Deblurring Using Residual Whiteness Measures")
    gcv            the score of generalised cross-validation is least; under an absolute fit, the score is instead
                   the error in predicting pixels that were hidden from the solve ("hold-out")

The weight is the factor on the penalty, and the "modelled weight" is the guess that the image's power spectrum gives. A
`Probe` makes the trial solves, on a few crops. An "absolute fit" sums absolute residuals, and not their squares.

Weights and noise levels are for the data divided by their spread, which is their range without the extremes. The ranges
and starts below are heuristics.
"""

import math

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.circulant import fast_length
from restore_cli.settings import WeightRule
from restore_cli.stages.weight.probe import CrossValidation, Probe, WeightSearch, hold_out_validation
from restore_cli.stages.weight.rule import WeightChoice

# A search stays within this factor of the modelled weight.
_SEARCH_RANGE = 300
# Two rules tend to choose a higher weight than the modelled weight. Their searches start at these multiples of it.
_DISCREPANCY_START = 2
_WHITENESS_START = 4
# mean(P^2) / mean(P)^2 for the periodogram P of white noise, which is exponentially distributed.
_WHITE_NOISE_SCORE = 2.0
# Keeps the logarithm of a perfect fit finite.
_LEAST_MISFIT = 1e-30


def by_plain_rule(rule: WeightRule, start: float, noise: float, probe: Probe, search: WeightSearch) -> WeightChoice:
    """Choose the weight by the named rule, starting near the modelled weight `start`.

    `search.walk` returns the weight at a score's nearest minimum, and logs each trial under the name that it is given.
    """
    limits = start / _SEARCH_RANGE, start * _SEARCH_RANGE
    if rule == "discrepancy":
        weight = _weight_at_noise_level(noise, probe, search, _DISCREPANCY_START * start, limits)
        return WeightChoice(weight, rule, noise)
    if rule == "whiteness":
        weight = search.walk(rule, lambda tried: _whiteness_score(probe, tried), _WHITENESS_START * start, *limits)
        return WeightChoice(weight, rule, noise)
    if probe.is_absolute:
        weight = search.walk("hold-out", hold_out_validation(probe), start, *limits)
        return WeightChoice(weight, "hold-out", noise)
    validation = CrossValidation(probe, noise)
    weight = search.walk("gcv", validation, start, *limits)
    return WeightChoice(weight, "gcv", validation.noise_at(weight))


def _weight_at_noise_level(
    noise: float, probe: Probe, search: WeightSearch, start: float, limits: tuple[float, float]
) -> float:
    """Return the weight whose misfit equals the noise level, interpolated between the trials on either side.

    The misfit is the residual's root mean square, or its robust standard deviation under an absolute fit.
    """
    misfits: dict[float, float] = {}

    def discrepancy(weight: float) -> float:
        """Solve at this weight, and return log(misfit / noise)^2."""
        probe.solve(weight)
        misfits[weight] = probe.robust_level() if probe.is_absolute else math.sqrt(probe.mean_square())
        return math.log(max(misfits[weight], _LEAST_MISFIT) / noise) ** 2

    search.walk("discrepancy", discrepancy, start, *limits)
    weights, levels = np.array(sorted(misfits.items())).T
    rising_levels = np.maximum.accumulate(levels)  # `interp` needs rising levels, which rough solves may not give
    return math.exp(np.interp(noise, rising_levels, np.log(weights)))


def _whiteness_score(probe: Probe, weight: float) -> float:
    """Solve at this weight, and return how far from flat the residual's spectrum is.

    Under an absolute fit only the residual's sign is used, so that an outlier counts like any other pixel.
    """
    probe.solve(weight)
    residuals = [np.sign(residual) for residual in probe.residuals] if probe.is_absolute else probe.residuals
    return _spectral_unevenness(residuals, [problem.fit.known for problem in probe.problems])


def _spectral_unevenness(residuals: list[Array], known: list[Array]) -> float:
    """Return mean(P^2) / mean(P)^2 for the periodogram P of each residual, averaged by the residuals' energies.

    Each mask in `known` is 1 at the pixels that were fitted. At the other pixels, the residual is 0.
    """
    scores = []
    energies = []
    for residual, mask in zip(residuals, known, strict=True):
        mean = float(residual.sum()) / max(float(mask.sum()), 1)
        centred = residual - mean * mask
        peak = float(np.abs(centred).max())
        if peak > 0:
            padded_shape = [fast_length(side) for side in residual.shape[1:]]
            spectrum = np.fft.rfftn(centred / peak, padded_shape, axes=(1, 2, 3))
            power = spectrum.real**2 + spectrum.imag**2
            scores.append(np.mean((power / power.mean()) ** 2))
            energies.append(float(np.sum(centred * centred, dtype=np.float64)))
    if not any(energies):
        return _WHITE_NOISE_SCORE
    return float(np.average(scores, weights=energies))
