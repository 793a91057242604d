"""The fused passes of L-BFGS against the two-loop recursion as textbooks print it."""

import numpy as np
import pytest
from scipy import ndimage

from restore_cli.methods.first_order import lbfgs
from restore_cli.model.convolution import Convolution
from tests.methods.test_coarse_start import problem_of


def textbook_direction(gradient, is_free, pairs, first_guess):
    q, alphas = -gradient * is_free, []
    for step, change in reversed(pairs):
        alphas.insert(0, np.vdot(step, q) / np.vdot(step, change))
        q = q - alphas[0] * change
    r = first_guess(q * is_free) * is_free
    for (step, change), alpha in zip(pairs, alphas, strict=True):
        r = r + (alpha - np.vdot(change, r) / np.vdot(step, change)) * step
    return r * is_free


@pytest.mark.parametrize("depth", [1, 5], ids=["plane", "volume"])
def test_each_step_follows_the_two_loop_recursion(depth):
    random = np.random.default_rng(0)
    psf = ndimage.gaussian_filter(np.pad(np.ones((1, 1, 1, 1)), [(0, 0), (depth // 2,) * 2, (3, 3), (3, 3)]), 1.0)
    blur = Convolution(psf, (1, depth, 23, 26))
    counts = random.poisson(blur.apply(3e3 * (random.random(blur.grid) < 0.02)).clip(0)).astype(float)
    iteration = lbfgs.Lbfgs(problem_of(counts, psf))
    iteration.approach(0)

    def first_guess(vector):
        return iteration._scale * iteration._circulant.filtered(vector, iteration._gains)

    pairs, held = [], 0
    for _ in range(8):
        x, gradient = iteration.x.copy(), iteration._gradient.copy()
        is_free = (x > 0) | (gradient < 0)
        expected = textbook_direction(gradient, is_free, pairs, first_guess)
        iteration.settle(1)
        np.testing.assert_allclose(
            iteration.x,
            min((np.maximum(x + expected / 4**k, 0) for k in range(8)), key=distance_to(iteration.x)),
            atol=1e-10,
        )
        assert np.any(iteration.x != x)
        pairs = [*pairs, (iteration.x - x, iteration._gradient - gradient)][-(2 if depth > 1 else 3) :]
        held += np.count_nonzero(~is_free)
    assert held


def distance_to(image):
    return lambda other: np.linalg.norm(other - image)
