"""The textbook rules for the weight. Each walks from the modelled weight to the nearest minimum of its score."""

import math

import numpy as np

from restore_cli.settings import WeightRule
from restore_cli.tuning.probe import CrossValidation, Probe, Trials, hold_out_validation
from restore_cli.tuning.rule import WeightChoice
from restore_cli.tuning.whiteness import unevenness

_REACH = 300


def by_plain_rule(rule: WeightRule, start: float, noise: float, probe: Probe, trials: Trials) -> WeightChoice:
    limits = start / _REACH, start * _REACH
    if rule == "discrepancy":
        return WeightChoice(_meet_noise(noise, probe, trials, 2 * start, limits), rule, noise)
    if rule == "whiteness":
        return WeightChoice(
            trials.walk(rule, lambda weight: _unevenness(probe, weight), 4 * start, *limits), rule, noise
        )
    if not probe.is_smooth:
        return WeightChoice(trials.walk("hold-out", hold_out_validation(probe), start, *limits), "hold-out", noise)
    validation = CrossValidation(probe, noise)
    weight = trials.walk("gcv", validation, start, *limits)
    return WeightChoice(weight, "gcv", validation.noise_at(weight))


def _unevenness(probe: Probe, weight: float) -> float:
    """Under an absolute fit, of the residual's sign, in which outliers count like any pixel."""
    probe.solve(weight)
    residuals = probe.residuals if probe.is_smooth else [np.sign(residual) for residual in probe.residuals]
    return unevenness(residuals, [problem.fit.known for problem in probe.problems])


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
