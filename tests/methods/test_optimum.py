"""Every method, algorithm and preconditioner reaches the optimum that an independent solver finds."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from restore_cli.methods.outcome import Status
from restore_cli.methods.tv_saddle.outer import SaddleNewton
from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm, TvSaddle
from tests.direct import solve
from tests.methods.optimum import POTENTIALS, PSFS, observation, optimum
from tests.reference import BOUNDARIES, gaussian, photograph

LAD = Lad(weight=0.1, tol=1e-7)
LMN = Lmn(weight=0.02, tol=1e-7)
HALFQUAD = Halfquad(weight=0.02, smoothing=0.03, tol=1e-7)
NNCGM = Nncgm(weight=0.01, smoothing=0.02, tol=1e-7)
TV_SADDLE = TvSaddle(weight=0.01, smoothing=0.02, tol=1e-7)
DEFAULTS = [LAD, LMN, HALFQUAD, NNCGM, TV_SADDLE]

VARIANTS = [
    *((method, {"warm_start": False}) for method in DEFAULTS),
    *((method, {"algorithm": "first-order", "tol": 1e-4 if method in (LAD, LMN) else 1e-6}) for method in DEFAULTS),
    *((method, {"nonneg": False}) for method in (LAD, LMN, NNCGM)),
    *((method, {"order": 2}) for method in (LAD, LMN, HALFQUAD)),
    *((method, {"algorithm": "path-following"}) for method in (LAD, LMN)),
    *((method, {"preconditioner": name}) for method in (LAD, LMN, NNCGM) for name in ("diagonal", "none")),
    *((method, {"bandwidth": (3, 1)}) for method in (LAD, LMN, NNCGM)),
    *((HALFQUAD, {"potential": name, "algorithm": way}) for name in POTENTIALS for way in ("primal-dual", "newton")),
    (LAD, {"preconditioner": "normal", "tol": 2e-2, "max_inner": 40000}),  # a lower limit makes it depend on rounding
    (HALFQUAD, {"algorithm": "alternating"}),
    (HALFQUAD, {"omega": 1.4}),
    (HALFQUAD, {"algorithm": "newton", "omega": 0.6}),
    (HALFQUAD, {"preconditioner": "none"}),
    (HALFQUAD, {"preconditioner": "none", "algorithm": "newton"}),
    (NNCGM, {"ridge": 0.05}),
    (NNCGM, {"ridge": 0.05, "nonneg": False}),
    (NNCGM, {"smoothing": 1e-5}),
    (NNCGM, {"preconditioner": "ilu"}),
    (NNCGM, {"algorithm": "semi-smooth"}),
    (NNCGM, {"algorithm": "semi-smooth", "warm_start": True, "ridge": 0.05}),
    (NNCGM, {"algorithm": "semi-smooth", "nonneg": False}),
    (NNCGM, {"algorithm": "projected-newton"}),
    (NNCGM, {"algorithm": "projected-newton", "warm_start": True}),
    (NNCGM, {"algorithm": "alternating", "smoothing": None, "ridge": 0.1, "tol": 1e-4}),
    (TV_SADDLE, {"algorithm": "lagged"}),
    (TV_SADDLE, {"krylov": "fgmres"}),
    (TV_SADDLE, {"krylov": "cg"}),
    (TV_SADDLE, {"preconditioner": "none"}),
    (TV_SADDLE, {"gamma1": 1.0, "gamma2": 10.0}),
]


def check(settings, psf, boundary, holes=False):
    data = observation(psf, holes)
    solution = solve(data, PSFS[psf], boundary, settings)
    least, minimiser = optimum(settings, data, psf, boundary)
    assert solution.status is Status.CONVERGED
    assert solution.objective == pytest.approx(least, rel=max(2e-6, settings.tol or 1e-3))
    assert solution.steps[-1].objective == solution.objective
    assert not getattr(settings, "nonneg", False) or solution.image.min() >= 0
    # The minimiser need not be unique under lad's absolute fit, or where data are missing.
    if settings.tol == 1e-7 and not holes and not isinstance(settings, Lad):
        np.testing.assert_allclose(solution.image, minimiser, atol=0.02)
    if isinstance(settings, Lad | Lmn):
        assert all(step.figures["lower_bound"] <= least * (1 + 1e-8) for step in solution.steps)
    return solution


def name_of(value):
    if isinstance(value, dict):
        return ",".join(f"{name}={setting}" for name, setting in value.items())
    return getattr(value, "name", None)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("psf", PSFS)
@pytest.mark.parametrize("settings", DEFAULTS, ids=name_of)
def test_every_blur_and_boundary(settings, psf, boundary):
    check(settings, psf, boundary)


@pytest.mark.parametrize("settings", DEFAULTS, ids=name_of)
def test_left_out_pixels(settings):
    check(settings, "lopsided", "free", holes=True)


@pytest.mark.parametrize(("settings", "change"), VARIANTS, ids=name_of)
def test_variants(settings, change):
    check(replace(settings, **change), "lopsided", "free")


def test_a_saddle_step_that_leads_uphill_is_solved_again(monkeypatch):
    """An inexact MINRES solve can point uphill, and would do so again at every later step unless it is tightened."""
    solve_saddle = SaddleNewton._solve_saddle

    def rough(self, stop):
        counts = solve_saddle(self, stop)
        if stop.tol >= self.inner_stop().tol:  # reverse every solve that has not been tightened
            self.direction *= -1
        return counts

    monkeypatch.setattr(SaddleNewton, "_solve_saddle", rough)
    check(TV_SADDLE, "gaussian", "free")


def test_the_hss_preconditioner_converges_on_the_papers_problem():
    """GMRES with Benzi and Golub's HSS stagnates on dark images and at small gaps, so it is not among VARIANTS."""
    psf = gaussian(1.5, 7)
    random = np.random.default_rng(0)
    noise = random.normal(0, 0.05, (24, 24)) * (random.random((24, 24)) < 0.5)  # on half of the pixels
    data = ndimage.convolve(photograph(24), psf) + noise
    solution = solve(data, psf, "reflect", Lad(weight=0.1, tol=0.02, preconditioner="hss", algorithm="path-following"))
    assert solution.status is Status.CONVERGED
    assert solution.objective == pytest.approx(solve(data, psf, "reflect", LAD).objective, rel=0.02)


@pytest.mark.parametrize("settings", DEFAULTS, ids=name_of)
def test_the_default_tolerance(settings):
    check(replace(settings, tol=None), "gaussian", "free")


@pytest.mark.parametrize("tol", [None, 1e-5])
@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("nonneg", [True, False])
@pytest.mark.parametrize("settings", [LAD, LMN], ids=name_of)
def test_the_gap_is_certified_even_where_no_datum_sees_a_pixel(settings, nonneg, holes, tol):
    solution = check(replace(settings, nonneg=nonneg, tol=tol), "gaussian", "free", holes)
    assert solution.figures["certified"]
    assert solution.figures["lower_bound"] >= solution.objective * (1 - (tol or 1e-3))


def test_a_gap_without_a_bound_is_not_called_certified():
    assert not check(replace(LAD, order=2), "gaussian", "free").figures["certified"]
