"""The trust-region method: its stop at the noise level, and its tridiagonal subproblem."""

import numpy as np
import pytest
from scipy import ndimage, optimize

from restore_cli.methods.outcome import Status
from restore_cli.methods.trust_region.tridiagonal import Tridiagonal
from restore_cli.settings import TrustRegion
from tests.direct import solve
from tests.reference import BOUNDARIES, blur_matrix, gaussian, lopsided, photograph, psnr, shoot

PSF = gaussian(1.5, 9)


@pytest.mark.parametrize("preconditioner", ["diagonal", "none", "smoothing", "transform"])
@pytest.mark.parametrize("algorithm", ["lanczos", "steihaug", "cgls"])
@pytest.mark.parametrize("boundary", BOUNDARIES[1:])
def test_the_solve_stops_at_the_noise_level(boundary, algorithm, preconditioner):
    def blur(image):
        return ndimage.convolve(image, PSF, mode={"periodic": "wrap", "zero": "constant"}.get(boundary, boundary))

    truth = 50 * photograph(64)
    data = blur(truth) + 0.25 * np.random.default_rng(0).standard_normal(truth.shape)
    data[10:14, 20:30] = np.nan
    solution = solve(data, PSF, boundary, TrustRegion(noise=0.25, algorithm=algorithm, preconditioner=preconditioner))
    assert solution.status is Status.CONVERGED
    assert np.sqrt(np.nanmean((blur(solution.image) - data) ** 2)) == pytest.approx(0.25, rel=2e-3)
    assert psnr(solution.image, truth) > psnr(blur(truth), truth) + 1.5


def test_the_free_boundary_does_not_ring():
    data, truth = shoot(photograph(96), lopsided((6, 7)), 0.003)
    restored = solve(data, lopsided((6, 7)), "free", TrustRegion(noise=0.003)).image
    assert psnr(restored, truth) > psnr(data, truth) + 4
    assert psnr(restored[:4], truth[:4]) > 30


def test_a_step_solves_the_dense_subproblem_where_steihaug_stops_short():
    data = shoot(photograph(16), lopsided(), 0.01)[0]
    K = blur_matrix(lopsided(), data.shape, "periodic")[0]
    b = data.ravel() - data.mean()

    def step(shift):
        return np.linalg.solve(K.T @ K + shift * np.eye(b.size), K.T @ b)

    radius = float(np.linalg.norm(step(0.01)))
    options = {"noise": 1e-6, "radius": radius, "max_iter": 1, "preconditioner": "none", "inner_tol": 1e-9}
    lanczos, steihaug = (
        solve(data, lopsided(), "periodic", TrustRegion(algorithm=a, **options)) for a in ("lanczos", "steihaug")
    )
    np.testing.assert_allclose(lanczos.image.ravel() - data.mean(), step(0.01), atol=1e-5)
    assert lanczos.steps[0].inner_iterations > 24  # more Lanczos vectors than the solver stores
    assert np.linalg.norm(steihaug.image - data.mean()) == pytest.approx(radius)
    assert steihaug.objective > lanczos.objective


@pytest.mark.parametrize("radius", [0.01, 1, 100])
def test_the_tridiagonal_subproblem_agrees_with_scipy(radius):
    model = Tridiagonal([1.0, 0.6, 0.3, 0.2], [2.0, 0.4, 0.2, 0.1, 0.0])
    ball = {"type": "ineq", "fun": lambda u: radius**2 - u @ u}
    expected = optimize.minimize(model.objective_change, np.zeros(4), constraints=ball, tol=1e-14)
    u, shift = model.minimiser_within(radius)
    np.testing.assert_allclose(u, expected.x, atol=1e-5)
    assert model.objective_change(model.step_with_change(expected.fun / 2, shift)[0]) == pytest.approx(expected.fun / 2)


def test_an_unreachable_noise_level_is_reported():
    data = np.random.default_rng(0).random((8, 8))
    assert solve(data, np.full((2, 2), 0.25), "periodic", TrustRegion(noise=1e-3)).status is not Status.CONVERGED
