"""Weights, backgrounds, photons, Hessians, volumes and colours, against the optima that Clarabel finds."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from restore_cli import Halfquad, Lad, Lmn, Nncgm, TrustRegion, TvSaddle, restore
from tests.reference import blur_matrix, difference_matrices, hessian_matrices, lopsided, margins

LAD = Lad(weight=0.1, tol=1e-6)
LMN = Lmn(weight=0.02, tol=1e-6)
HALFQUAD = Halfquad(weight=0.02, smoothing=0.03, tol=1e-7)
NNCGM = Nncgm(weight=0.01, smoothing=0.02, tol=1e-7)
TV_SADDLE = TvSaddle(weight=0.01, smoothing=0.02, tol=1e-7)
each_method = pytest.mark.parametrize("method", [LAD, LMN, HALFQUAD, NNCGM, TV_SADDLE], ids=lambda method: method.name)
# Each is the data's shape and a PSF.
PLANE = ((9, 10), lopsided((3, 2)))
VOLUME = ((4, 5, 6), lopsided((2, 3, 2)))


def observed(shape, psf, boundary, seed=0):
    """Return the blurred and noisy data of a random scene, the blur's matrix K, and the scene's shape."""
    K, grid = blur_matrix(psf, shape, boundary)
    random = np.random.default_rng(seed)
    scene = np.maximum(random.normal(0.3, 1, np.prod(grid)), 0)
    return (K @ scene).reshape(shape) + random.normal(0, 0.05, shape), sparse.csr_array(K), grid


def cost(method, residuals, fit_weights, differences):
    """Return the method's objective. `fit_weights` multiply the squared residuals. `differences` lists each G x."""
    stacked = cp.vstack(differences)
    smoothing = getattr(method, "smoothing", 0)
    if isinstance(method, Lad):
        return cp.norm1(cp.multiply(fit_weights**0.5, residuals)) + method.weight * cp.sum(cp.abs(stacked))
    squares = cp.sum_squares(cp.multiply(fit_weights**0.5, residuals))
    if isinstance(method, Lmn):
        return squares + method.weight * cp.sum(cp.abs(stacked))
    if isinstance(method, Halfquad):
        return squares + method.weight * sum_of_norms([cp.hstack(differences)], smoothing)
    return squares / 2 + method.weight * sum_of_norms(differences, smoothing)


def sum_of_norms(components, smoothing):
    return cp.sum(cp.norm(cp.vstack([*components, np.full(components[0].size, smoothing)]), axis=0))


def least(objective):
    return cp.Problem(cp.Minimize(objective)).solve("CLARABEL")


def unknown(method, count):
    return cp.Variable(count, nonneg=getattr(method, "nonneg", False))


@each_method
def test_variances_and_a_background(method):
    data, K, grid = observed(*PLANE, "free")
    random = np.random.default_rng(1)
    variance = 10 ** random.uniform(-1, 1, data.shape)
    background = random.uniform(0, 0.3, data.shape)
    variance[2, 3] = 0  # which leaves the pixel out
    x = unknown(method, K.shape[1])
    known = variance.ravel() > 0
    fit_weights = np.median(variance[variance > 0]) / variance.ravel()[known]
    residuals = (K @ x + (background - data).ravel())[known]
    optimum = least(cost(method, residuals, fit_weights, [G @ x for G in difference_matrices(grid)]))
    result = restore(data, PLANE[1], method, variance=variance, background=background)
    assert result.solves[0]["objective"] == pytest.approx(optimum, rel=1e-5)
    assert result.solves[0].get("lower_bound", 0) <= optimum * (1 + 1e-7)
    if isinstance(method, Nncgm):
        frame = np.pad(np.ones(data.shape, bool), margins(PLANE[1], "free")).ravel()
        np.testing.assert_allclose(result.image, x.value[frame].reshape(data.shape) + background, atol=2e-3)


@each_method
@pytest.mark.parametrize("boundary", ["free", "reflect", "periodic", "zero"])
def test_a_volume_whose_voxels_are_not_cubes(method, boundary):
    data, K, grid = observed(*VOLUME, boundary)
    x = unknown(method, K.shape[1])
    mask = np.arange(data.size) == 40
    differences = [G @ x for G in difference_matrices(grid, 1, (0.4, 0.5, 1))]  # 0.1 / each side of the voxel
    optimum = least(cost(method, (K @ x - data.ravel())[~mask], np.ones(data.size - 1), differences))
    options = {"boundary": boundary, "voxel_size": (0.25, 0.2, 0.1), "mask": mask.reshape(data.shape)}
    assert restore(data, VOLUME[1], method, **options).solves[0]["objective"] == pytest.approx(optimum, rel=1e-5)


@each_method
def test_joint_colours(method):
    channels = [observed(*PLANE, "free", seed) for seed in range(3)]
    data = np.array([channel[0] for channel in channels])
    _, K, grid = channels[0]
    xs = [unknown(method, K.shape[1]) for _ in range(3)]
    red, green, blue = xs
    # Luminance, and two chroma channels that are multiplied by chroma=2.
    opponents = (red + green + blue) / 3**0.5, 2 * (red - blue) / 2**0.5, 2 * (red - 2 * green + blue) / 6**0.5
    differences = [G @ x for x in opponents for G in difference_matrices(grid)]
    optimum = least(cost(method, cp.hstack([K @ x for x in xs]) - data.ravel(), np.ones(data.size), differences))
    result = restore(data, PLANE[1], replace(method, channels="joint", chroma=2.0), channel_axis=0)
    assert result.solves[0]["objective"] == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("method", [NNCGM, TV_SADDLE], ids=lambda method: method.name)
@pytest.mark.parametrize(("case", "scales"), [(PLANE, None), (VOLUME, (0.4, 1, 1))])
def test_the_hessian(method, case, scales):
    data, K, grid = observed(*case, "free")
    x = unknown(method, K.shape[1])
    differences = [H @ x for H in hessian_matrices(grid, scales)]
    optimum = least(cost(method, K @ x - data.ravel(), np.ones(data.size), differences))
    voxel_size = (0.25, 0.1, 0.1) if scales else None
    result = restore(data, case[1], replace(method, penalty="hessian"), voxel_size=voxel_size)
    assert result.solves[0]["objective"] == pytest.approx(optimum, rel=1e-5)


CAMERA = {"noise_model": "poisson", "gain": 40.0, "read_noise": 2.0, "offset": 0.1}


def test_the_poisson_likelihood():
    data, K, grid = observed(*PLANE, "free")
    data = data + 0.3
    x = unknown(NNCGM, K.shape[1])
    # In electrons, a value is gain * (value - offset) + read_noise^2. The model K x also has the background of 0.25.
    counts = np.maximum(40 * (data.ravel() - 0.1) + 4, 0)
    means = 40 * (K @ x + 0.25 - 0.1) + 4
    optimum = least(
        cp.sum(cp.kl_div(counts, means)) / 40 + 0.01 * sum_of_norms([G @ x for G in difference_matrices(grid)], 0.02)
    )
    result = restore(data, PLANE[1], replace(NNCGM, **CAMERA), background=0.25)
    assert result.solves[0]["objective"] == pytest.approx(optimum, rel=1e-5)


def test_the_root_hessian_ends_at_a_stationary_point():
    data, K, grid = observed(*PLANE, "reflect")
    data = data + 0.3
    hessians = hessian_matrices(grid)
    method = replace(NNCGM, **CAMERA, penalty="root-hessian", root_offset=0.05, tol=1e-8)
    x = restore(data, PLANE[1], method, background=0.25, boundary="reflect").image.ravel() - 0.25
    # In electrons, a value is gain * (value - offset) + read_noise^2. 0.15 is the background less the offset.
    counts = 40 * (data.ravel() - 0.1) + 4
    means = 40 * (K @ x + 0.15) + 4
    root = np.sqrt(x + 0.05)
    length = np.sqrt(sum((H @ root) ** 2 for H in hessians) + 0.02**2)
    gradient = K.T @ (1 - counts / means) + 0.01 * sum(H.T @ (H @ root / length) for H in hessians) / (2 * root)
    assert np.abs(np.minimum(gradient, x)).max() < 1e-5


def test_trust_region_meets_the_noise_level_of_a_volume():
    data, K, _ = observed(*VOLUME, "periodic")
    result = restore(data, VOLUME[1], TrustRegion(noise=0.05), boundary="periodic")
    assert np.sqrt(np.mean((K @ result.image.ravel() - data.ravel()) ** 2)) == pytest.approx(0.05, rel=0.01)
