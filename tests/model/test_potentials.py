"""The potentials and their derivatives, against their definitions and finite differences."""

import numpy as np
import pytest

from restore_cli.model.potentials import POTENTIALS

D = 0.3  # the smoothing
T = np.linspace(-2, 2, 80)  # the differences at which each potential is evaluated
DEFINITIONS = {
    "sqrt": np.sqrt(T**2 + D**2),
    "log": abs(T) - D * np.log(1 + abs(T) / D),
    "logcosh": D * np.log(np.cosh(T / D)),
    "huber": np.where(abs(T) <= D, T**2 / (2 * D), abs(T) - D / 2),
    "quadratic": T**2,
}


@pytest.mark.parametrize("name", POTENTIALS)
def test_value_and_derivatives(name):
    phi = POTENTIALS[name](D)
    h = 1e-6
    np.testing.assert_allclose(phi.value(T), DEFINITIONS[name])
    np.testing.assert_allclose(phi.slope(T), (phi.value(T + h) - phi.value(T - h)) / (2 * h), atol=1e-8)
    np.testing.assert_allclose(phi.curvature(T), (phi.slope(T + h) - phi.slope(T - h)) / (2 * h), atol=1e-7)
    assert phi.curvature(np.zeros(1)) == pytest.approx(phi.greatest_curvature)
    assert np.isfinite(phi.value(np.array([-1e9, 1e9]))).all()
