"""The fused passes of L-BFGS against the two-loop recursion as textbooks print it."""

import numpy as np
import pytest
from scipy import ndimage

from restore_cli.methods.first_order import lbfgs
from restore_cli.model.convolution import Convolution
from tests.methods.test_coarse_start import problem_of


def textbook_direction(gradient, is_free, pairs, initial_inverse):
    """Return the L-BFGS direction on the free pixels. Each pair is (step, change of the gradient)."""
    q = -gradient * is_free
    alphas = []
    for step, change in reversed(pairs):
        alphas.insert(0, np.vdot(step, q) / np.vdot(step, change))
        q = q - alphas[0] * change
    r = initial_inverse(q * is_free) * is_free
    for (step, change), alpha in zip(pairs, alphas, strict=True):
        r = r + (alpha - np.vdot(change, r) / np.vdot(step, change)) * step
    return r * is_free


@pytest.mark.parametrize("depth", [1, 5], ids=["plane", "volume"])
def test_each_step_follows_the_two_loop_recursion(depth):
    random = np.random.default_rng(0)
    point = np.pad(np.ones((1, 1, 1, 1)), [(0, 0), (depth // 2,) * 2, (3, 3), (3, 3)])
    psf = ndimage.gaussian_filter(point, 1.0)
    blur = Convolution(psf, (1, depth, 23, 26))
    scene = 3e3 * (random.random(blur.grid) < 0.02)
    counts = random.poisson(blur.apply(scene).clip(0)).astype(float)
    iteration = lbfgs.Lbfgs(problem_of(counts, psf))
    iteration.approach(0)

    def initial_inverse(vector):
        return iteration._scale * iteration._circulant.filtered(vector, iteration._gains)

    pairs = []
    pixels_at_bound = 0
    for _ in range(8):
        x = iteration.x.copy()
        gradient = iteration._gradient.copy()
        is_free = (x > 0) | (gradient < 0)
        expected = textbook_direction(gradient, is_free, pairs, initial_inverse)
        iteration.settle(1)  # takes one step
        # The line search may have divided the step by 4 several times.
        candidates = [np.maximum(x + expected / 4**k, 0) for k in range(8)]
        np.testing.assert_allclose(iteration.x, min(candidates, key=distance_to(iteration.x)), atol=1e-10)
        assert np.any(iteration.x != x)
        pairs_kept = 2 if depth > 1 else 3
        pairs = [*pairs, (iteration.x - x, iteration._gradient - gradient)][-pairs_kept:]
        pixels_at_bound += np.count_nonzero(~is_free)
    assert pixels_at_bound


def distance_to(image):
    return lambda other: np.linalg.norm(other - image)
