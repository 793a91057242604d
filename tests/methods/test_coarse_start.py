"""The coarse problem, with voxels binned in pairs, whose solution starts the solve of a volume."""

import numpy as np
import pytest
from scipy import ndimage

from restore_cli.methods import objective_of
from restore_cli.methods.first_order import coarse, lbfgs
from restore_cli.model.convolution import Convolution
from restore_cli.model.observation import Observation
from restore_cli.model.problem import DataTerm, Problem
from restore_cli.settings import Nncgm

SETTINGS = Nncgm(noise_model="poisson", penalty="root-hessian", weight=0.03, smoothing=0.07, root_offset=1.0)


def problem_of(values, psf, boundary="free", scales=(1.0, 1.0, 1.0)):
    return Problem.of(
        Observation(values, scales=scales), Convolution(psf, values.shape, boundary), objective_of(SETTINGS)
    )


@pytest.mark.parametrize("taps", [(3, 5, 7), (4, 6, 2), (1, 9, 8)])
def test_the_binned_blur_equals_upsampling_then_blurring_then_binning(taps):
    random = np.random.default_rng(0)
    blur = Convolution(random.random((1, *taps)), (1, 8, 12, 16), "periodic")
    x = random.random((1, 4, 6, 8))
    fine = blur.apply(x.repeat(2, 1).repeat(2, 2).repeat(2, 3))
    assert np.allclose(blur.binned([1, 2, 3]).apply(x), fine.reshape(1, 4, 2, 6, 2, 8, 2).mean(axis=(2, 4, 6)))


def test_binning_averages_only_the_known_pixels_of_a_pair():
    values = np.array([[[[2.0, np.nan, 4.0, 8.0, np.nan, np.nan, 1.0]]]])
    problem = problem_of(values, np.ones((1, 1, 1, 1)))
    # The pairs along the last axis are (2, nan), (4, 8), (nan, nan) and the lone 1.
    fit = problem.fit.binned([3])
    assert np.allclose(fit.weights.ravel(), [0.5, 1, 0, 0.5])
    assert np.allclose(problem.scale * fit.counts.ravel()[[0, 1, 3]], [2, 6, 1])


@pytest.mark.parametrize("boundary", ["free", "reflect"])
def test_interpolation_to_the_full_grid_does_not_shift_a_ramp(boundary):
    ramp = np.broadcast_to(np.arange(21.0), (1, 9, 10, 21))
    problem = problem_of(ramp, np.ones((1, 3, 4, 7)), boundary)
    binned = coarse.coarsened(problem, [1, 2, 3])
    columns_in_frame = np.arange(binned.blur.grid[3]) - binned.blur.frame[3].start
    x = np.broadcast_to(2.0 * columns_in_frame + 0.5, binned.blur.grid)  # the ramp's mean over each pair
    fine = coarse.interpolate_to_full_grid(x, binned, problem, [1, 2, 3])
    assert fine.shape == problem.blur.grid and np.allclose(fine[problem.blur.frame][..., 1:], ramp[..., 1:])


def test_long_voxels_are_binned_last():
    problem = problem_of(np.ones((1, 24, 200, 200)), np.ones((1, 3, 3, 3)), scales=(0.4, 1.0, 1.0))
    assert coarse.axes_to_bin(problem) == [2, 3]
    assert coarse.axes_to_bin(coarse.coarsened(problem, [2, 3])) == [1, 2, 3]


def test_the_coarse_start_reaches_a_lower_objective_than_the_convex_start(monkeypatch):
    random = np.random.default_rng(1)
    point = np.pad([[[1.0]]], ((6, 6), (12, 12), (12, 12)))
    psf = (0.3 * ndimage.gaussian_filter(point, 1.0) + 0.7 * ndimage.gaussian_filter(point, (3, 6, 6)))[None]
    blur = Convolution(psf, (1, 16, 41, 40))
    scene = ndimage.gaussian_filter(3e4 * (random.random(blur.grid) < 0.002), (0, 1, 1, 1))
    problem = problem_of(random.poisson(blur.apply(scene).clip(0)).astype(float), psf).astype(np.float32)

    def value_after_steps(fewest_voxels):
        monkeypatch.setattr(coarse, "_FEWEST_VOXELS", fewest_voxels)
        iteration = lbfgs.Lbfgs(problem)
        gradient = problem.zeros()
        iteration.approach(0)
        iteration.settle(30)
        fit = DataTerm(problem).measure(iteration.x, gradient)
        return fit + problem.penalty.add_gradient(gradient, iteration.x, problem.stencil)

    # A threshold of 10**9 voxels turns the coarse start off, so the solve starts from a convex problem instead.
    assert value_after_steps(100_000) < value_after_steps(10**9)
