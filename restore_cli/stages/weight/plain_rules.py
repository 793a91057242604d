"""The textbook rules for the weight. Each walks from the modelled weight to the nearest minimum of its score."""

import math

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.circulant import fast_length
from restore_cli.settings import WeightRule
from restore_cli.stages.weight.probe import CrossValidation, Probe, Trials, hold_out_validation
from restore_cli.stages.weight.rule import WeightChoice

_REACH = 300


def by_plain_rule(rule: WeightRule, start: float, noise: float, probe: Probe, trials: Trials) -> WeightChoice:
    limits = start / _REACH, start * _REACH
    if rule == "discrepancy":
        return WeightChoice(_meet_noise(noise, probe, trials, 2 * start, limits), rule, noise)
    if rule == "whiteness":
        best = trials.walk(rule, lambda weight: _unevenness(probe, weight), 4 * start, *limits)
        return WeightChoice(best, rule, noise)
    if not probe.is_smooth:
        return WeightChoice(trials.walk("hold-out", hold_out_validation(probe), start, *limits), "hold-out", noise)
    validation = CrossValidation(probe, noise)
    weight = trials.walk("gcv", validation, start, *limits)
    return WeightChoice(weight, "gcv", validation.noise_at(weight))


def _unevenness(probe: Probe, weight: float) -> float:
    """Under an absolute fit, of the residual's sign, in which outliers count like any pixel."""
    probe.solve(weight)
    residuals = probe.residuals if probe.is_smooth else [np.sign(residual) for residual in probe.residuals]
    return _colour(residuals, [problem.fit.known for problem in probe.problems])


def _meet_noise(noise: float, probe: Probe, trials: Trials, start: float, limits: tuple[float, float]) -> float:
    """Walk until the misfit is nearest the noise level, and interpolate between the weights on either side."""
    misfits: dict[float, float] = {}

    def discrepancy(weight: float) -> float:
        probe.solve(weight)
        misfits[weight] = math.sqrt(probe.mean_square()) if probe.is_smooth else probe.robust_level()
        return math.log(max(misfits[weight], 1e-30) / noise) ** 2

    trials.walk("discrepancy", discrepancy, start, *limits)
    weights, levels = np.array(sorted(misfits.items())).T
    return math.exp(np.interp(noise, np.maximum.accumulate(levels), np.log(weights)))


def _colour(residuals: list[Array], known: list[Array]) -> float:
    """mean(P^2) / mean(P)^2 of the power spectrum P, which is 2 for white noise. Each residual counts by its energy."""
    figures, energies = [], []
    for residual, mask in zip(residuals, known, strict=True):
        centred = residual - float(residual.sum()) / max(float(mask.sum()), 1) * mask
        if (peak := float(np.abs(centred).max())) > 0:
            spectrum = np.fft.rfftn(centred / peak, [fast_length(side) for side in residual.shape[1:]], (1, 2, 3))
            power = spectrum.real**2 + spectrum.imag**2
            figures.append(np.mean((power / power.mean()) ** 2))
            energies.append(float(np.sum(centred * centred, dtype=np.float64)))
    return float(np.average(figures, weights=energies)) if any(energies) else 2.0
