"""Each setting changes what the solver does, in the way that the manual says.

The tests observe the iterations and the image. They do not just check that the log repeats the setting.
"""

import dataclasses
import functools
import itertools
from dataclasses import replace
from typing import Literal, get_args, get_origin, get_type_hints

import numpy as np
import pytest
from scipy import ndimage

from restore_cli import Halfquad, Lad, Lmn, Nncgm, TrustRegion, TvSaddle, restore
from tests.reference import expose, gaussian, moffat, photograph, psnr, shoot, star_field

PSF = gaussian(1.5, 7)
DATA = shoot(np.maximum(photograph(38) - 0.3, 0), PSF, 0.01)[0]

# These start cold, so that a setting acts from the first step. tests/cli/test_claims.py tests the warm start.
LAD = Lad(weight=0.1, warm_start=False)
LMN = Lmn(weight=0.004, warm_start=False)
HALFQUAD = Halfquad(weight=0.004, smoothing=0.01, tol=1e-4, warm_start=False)
NNCGM = Nncgm(weight=0.002, smoothing=0.01, tol=1e-4, warm_start=False)
TV_SADDLE = TvSaddle(weight=0.002, smoothing=0.01, tol=1e-4, warm_start=False)
TRUST_REGION = TrustRegion(noise=0.01)
PENALISED = [LAD, LMN, HALFQUAD, NNCGM, TV_SADDLE]
ALL = [*PENALISED, TRUST_REGION]


def each(methods):
    return pytest.mark.parametrize("method", methods, ids=lambda method: f"{method.name}-{method.algorithm}")


@functools.cache
def run(method, boundary="free", **changes):
    return restore(DATA, PSF, replace(method, **changes), boundary=boundary, jobs=1)


def steps(method, **changes):
    return run(method, **changes).solves[0]["iterations"]


def inner(method, **changes):
    """Return the number of inner (linear solver) iterations in each outer step."""
    return [step["inner_iterations"] for step in steps(method, **changes)]


def trajectory(method, **changes):
    return tuple((step["objective"], step["inner_iterations"]) for step in steps(method, **changes))


def roughness(method, **changes):
    return np.abs(np.diff(run(method, **changes).image)).sum()


# For each setting that is not a choice among names, a value unlike the one in the methods above.
OTHER_VALUES = {
    "noise": 0.02,
    "tol": 0.1,
    "max_iter": 1,
    "inner_tol": 1e-6,
    "max_inner": 1,
    "weight": 0.03,
    "warm_start": True,
    "smoothing": 0.1,
    "bandwidth": (3, 2),
    "nonneg": False,
    "ridge": 0.1,
    "omega": 1.5,
    "radius": 0.01,
    "gamma1": 1.0,
    "gamma2": 1e-3,
    "gain": 3e3,
    "read_noise": 30.0,
    "offset": -0.2,
    "root_offset": 0.3,
}
# These act only on colour images, or only after the solve.
SKIPPED_SETTINGS = ("channels", "chroma", "refine")


@pytest.mark.parametrize(
    ("method", "field"),
    [
        pytest.param(m, f.name, id=f"{m.name}-{f.name}")
        for m in ALL
        for f in dataclasses.fields(m)
        if f.name not in SKIPPED_SETTINGS
    ],
)
def test_every_value_of_every_setting_changes_the_iterations(method, field):
    kind = get_type_hints(type(method))[field]
    values = get_args(kind) if get_origin(kind) is Literal else None
    if field == "weight_rule":
        method = replace(method, weight=None)
        values = values[1:]  # without "auto", which may choose one of the other rules
    elif field == "noise" and method is not TRUST_REGION:
        method = replace(method, weight=None, weight_rule="discrepancy", noise=0.012)
    elif field == "tol" and method is TRUST_REGION:  # the trust region's last step lands on the noise level exactly
        method = replace(method, algorithm="cgls")
    elif field in ("gain", "read_noise", "offset"):
        method = replace(method, noise_model="poisson", gain=1e3, read_noise=10.0, offset=0.0)
    elif field == "root_offset":
        method = replace(method, penalty="root-hessian", root_offset=0.01)
    elif field in ("algorithm", "preconditioner"):
        method = replace(method, max_iter=2, max_inner=400)
    if values is None:
        values = (getattr(method, field), OTHER_VALUES[field])
    trajectories = [trajectory(method, **{field: value}) for value in values]
    assert len(set(trajectories)) == len(trajectories)


@each(PENALISED)
def test_a_larger_weight_is_smoother(method):
    assert roughness(method, weight=10 * method.weight) < 0.9 * roughness(method)


@each([LAD, LMN, NNCGM])
def test_only_the_constraint_keeps_the_image_nonnegative(method):
    assert run(method, nonneg=False).image.min() < 0 <= run(method).image.min()


@each(PENALISED)
def test_a_warm_start_saves_inner_iterations(method):
    assert sum(inner(method, warm_start=True)) < 0.8 * sum(inner(method))


@each([LAD, LMN])
def test_mehrotras_step_lengths_save_outer_steps(method):
    assert len(steps(method, tol=1e-5)) < 0.8 * len(steps(method, tol=1e-5, algorithm="path-following"))


@each([LAD, LMN])
def test_the_papers_algorithm_takes_newton_steps_after_a_warm_start(method):
    kinds = [step["kind"] for step in steps(method, algorithm="path-following", warm_start=True)]
    assert (kinds[0], kinds[-1]) == ("first-order", "newton")


@each([replace(HALFQUAD, algorithm=name, smoothing=1.0, inner_tol=1e-6) for name in ("primal-dual", "newton")])
def test_ssor_is_best_near_omega_1(method):
    low, near, high = (inner(method, boundary="reflect", omega=omega)[0] for omega in (0.2, 1.05, 1.9))
    assert near < min(low, high)


def test_halfquad_converges_in_few_steps_under_a_sharp_huber_potential():
    method = replace(HALFQUAD, potential="huber", smoothing=0.001, tol=1e-5)
    assert run(method).status == "converged"
    assert len(steps(method)) < 55


def test_the_automatic_pattern_widens_once_solves_grow_long():
    method = replace(NNCGM, inner_tol=1e-10, max_inner=2000, max_iter=4)
    automatic, narrow, wide = (inner(method, bandwidth=bandwidth) for bandwidth in (None, (1, 1), (2, 2)))
    assert wide[0] + 4 < automatic[0] <= narrow[0]
    assert automatic[-1] == pytest.approx(wide[-1], abs=2)
    assert wide[-1] < narrow[-1] - 4


def test_projected_newton_converges_quadratically():
    """This shows that it uses the exact Hessian, as lagged diffusivity would converge only linearly."""
    method = replace(NNCGM, algorithm="projected-newton", smoothing=0.05, tol=1e-10, inner_tol=1e-8, nonneg=False)
    before, last = (step["residual"] for step in steps(method, max_inner=1000)[-2:])
    assert last < 0.01 * before


def test_semi_smooth_defaults_to_the_papers_bandwidth():
    method = replace(NNCGM, algorithm="semi-smooth")
    assert trajectory(method) == trajectory(method, bandwidth=(2, 2)) != trajectory(method, bandwidth=(1, 1))


def test_fsip_follows_the_changing_weights_of_lads_fit():
    """This uses path-following, because Mehrotra's regularisation caps the weights, which helps `diagonal` too."""
    method = replace(LAD, algorithm="path-following", warm_start=True, max_iter=8, inner_tol=1e-4)
    assert inner(method, bandwidth=(2, 2))[-1] < 0.2 * inner(method, preconditioner="diagonal")[-1]


def test_the_toeplitz_matrix_stands_in_for_the_normal_one_under_a_zero_boundary():
    """With the exact Schur complement, so small a gamma1 would need three iterations at most."""
    method = replace(TV_SADDLE, algorithm="lagged", gamma1=1e-6, inner_tol=1e-2, max_iter=1)
    assert inner(method, boundary="reflect")[0] <= 3 < inner(method, boundary="zero")[0]


@each([LAD, LMN, replace(HALFQUAD, smoothing=0.2), NNCGM, TV_SADDLE])
def test_the_default_preconditioner_saves_inner_iterations(method):
    method = replace(method, max_iter=6, inner_tol=1e-3)
    assert sum(inner(method, boundary="reflect")) < 0.6 * sum(inner(method, boundary="reflect", preconditioner="none"))


@each([LAD, LMN, NNCGM])
def test_a_wider_pattern_saves_inner_iterations(method):
    narrow, wide = (sum(inner(method, bandwidth=(p, p), max_iter=8, inner_tol=1e-4)) for p in (1, 3))
    assert wide < 0.7 * narrow


EVERY_ALGORITHM = [
    replace(method, algorithm=name) for method in ALL for name in get_args(get_type_hints(type(method))["algorithm"])
]


@each([*EVERY_ALGORITHM, replace(LAD, preconditioner="hss"), replace(TV_SADDLE, krylov="fgmres")])
@pytest.mark.parametrize("most", [1, 5])
def test_max_inner_bounds_every_outer_step(method, most):
    assert max(inner(method, max_inner=most, inner_tol=1e-9, max_iter=4)) <= most


def test_a_ridge_divides_the_flux_by_one_plus_the_ridge():
    assert run(NNCGM, ridge=0.1).image.sum() / run(NNCGM).image.sum() == pytest.approx(1 / 1.1, rel=0.03)


def test_the_radius_bounds_the_first_step_and_then_doubles():
    lengths = [step["step_length"] for step in steps(TRUST_REGION, radius=0.01)]
    assert lengths[:3] == pytest.approx([0.01, 0.02, 0.04], rel=1e-3)


@each([replace(NNCGM, algorithm=name) for name in ("active-set", "projected-newton")])
def test_a_line_search_never_raises_the_objective(method):
    assert all(b["objective"] <= a["objective"] * (1 + 1e-6) for a, b in itertools.pairwise(steps(method)))


@each([kind(**named) for kind in (Halfquad, Nncgm, TvSaddle) for named in ({}, {"algorithm": "first-order"})])
@pytest.mark.parametrize("noise", [0.02, 0.002])
def test_the_default_stop_is_near_the_minimiser(method, noise):
    psf = gaussian(2, 17)
    data = shoot(photograph(128, "astronaut"), psf, noise)[0]
    result = restore(data, psf, method)
    default_algorithm = type(method)().algorithm
    minimiser = restore(data, psf, replace(result.method, algorithm=default_algorithm, tol=1e-7)).image
    assert psnr(result.image, minimiser) > 54


def test_the_default_tolerance_recovers_the_peaks_of_stars():
    psf = moffat(4, 21)
    counts = expose(star_field(110, 12), psf, 200)[0]
    result = restore(counts, psf, Nncgm(noise_model="poisson", penalty="root-hessian"), background=200)
    exact = restore(counts, psf, replace(result.method, tol=1e-5), background=200).image - 200
    peaks = (exact == ndimage.maximum_filter(exact, 7)) & (exact > exact.max() / 10)
    assert np.median((result.image - 200)[peaks] / exact[peaks]) == pytest.approx(1, abs=0.04)
