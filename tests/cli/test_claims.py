"""What the summary, the log and the warnings say is true.

A result is "certified" if a lower bound proves that its objective is within the tolerance of the minimum.
"""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from restore_cli import DataError, Lad
from restore_cli import restore as restore_array
from restore_cli.methods import bytes_per_pixel
from restore_cli.model.psf import least_spread_of, parse_spec, spread_of

BLUR = "--psf gaussian:1.5"


@pytest.fixture(autouse=True)
def saved_input(restore, photograph):
    np.save("in.npy", photograph(100)[0])


def crop_input(side):
    np.save("in.npy", np.load("in.npy")[:side, :side])


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_blend_of_tiles_is_not_certified(restore):
    whole, tiled = (restore(f"lmn in.npy {BLUR} --weight 0.01 --tile {tile} -o o.npy --json") for tile in ("off", 50))
    assert json.loads(whole.stdout)["certified"]
    assert not json.loads(tiled.stdout)["certified"]
    assert "per tile" in tiled.stderr
    assert "certified" not in tiled.stderr


def test_an_integer_output_is_certified_only_before_rounding(restore):
    assert "certified before rounding" in restore(f"lmn in.npy {BLUR} --weight 0.01 -o o.png").stderr


# Each method's default (algorithm, preconditioner).
DEFAULT_SOLVERS = {
    "lad": ("mehrotra", "fsip"),
    "lmn": ("mehrotra", "fsip"),
    "halfquad": ("primal-dual", "ssor"),
    "nncgm": ("active-set", "fsip"),
    "tv-saddle": ("newton", "block"),
}


@pytest.mark.parametrize("method", DEFAULT_SOLVERS)
def test_a_default_run_starts_with_first_order_steps_and_ends_with_newton_steps(method, restore, log_of):
    crop_input(56)
    assert "first-order steps, then" in restore(f"{method} in.npy {BLUR} -o o.npy").stderr
    log = log_of("o.npy")
    start, *steps = log["solves"][0]["iterations"]
    tol = log["solves"][0]["tol"]
    assert (log["algorithm"], log["preconditioner"], log["status"], tol) == (
        *DEFAULT_SOLVERS[method],
        "converged",
        1e-3,
    )
    assert (start["iteration"], start["kind"], start["inner_iterations"]) == (0, "first-order", 0)
    assert len(steps) >= 2
    assert all(step["inner_iterations"] for step in steps)
    assert steps[-1]["residual"] <= min(tol, start["residual"] / 3)
    assert steps[-1]["objective"] < start["objective"]


@pytest.mark.parametrize("method", DEFAULT_SOLVERS)
def test_a_first_order_run_is_logged_as_such_and_takes_no_newton_steps(method, restore, log_of, psnr):
    crop_input(56)
    line = f"{method} in.npy {BLUR} --algorithm first-order"
    assert "warning" not in restore(f"{line} -o o.npy").stderr
    log = log_of("o.npy")
    steps = log["solves"][0]["iterations"]
    assert (log["algorithm"], log["preconditioner"], log["status"]) == ("first-order", "none", "converged")
    assert not any(step["inner_iterations"] or "step_length" in step for step in steps)
    assert steps[-1]["residual"] <= log["solves"][0]["tol"]
    restore(f"{method} in.npy {BLUR} -o newton.npy")
    assert psnr(np.load("o.npy"), np.load("newton.npy")) > 45
    assert (
        "--preconditioner has no effect"
        in restore(f"{line} --preconditioner {DEFAULT_SOLVERS[method][1]} -o o.npy").stderr
    )


@pytest.mark.parametrize("method", ["lmn", "nncgm"])
def test_fsip_needs_fewer_inner_iterations_than_diagonal_from_the_same_warm_start(method, restore, log_of):
    crop_input(56)
    for name in ("fsip", "diagonal"):
        restore(f"{method} in.npy {BLUR} --preconditioner {name} -o {name}.npy")
    start, *fsip = log_of("fsip.npy")["solves"][0]["iterations"]
    diagonal_start, *diagonal = log_of("diagonal.npy")["solves"][0]["iterations"]
    assert (start["objective"], start["residual"]) == (diagonal_start["objective"], diagonal_start["residual"])
    assert 0 < sum(step["inner_iterations"] for step in fsip) < sum(step["inner_iterations"] for step in diagonal)


@pytest.mark.parametrize(
    ("option", "algorithm"),
    [("", "first-order"), ("--algorithm active-set", "active-set"), ("--preconditioner fsip", "active-set")],
)
def test_a_poisson_fit_is_first_order_unless_a_newton_option_is_given(option, algorithm, restore, log_of):
    crop_input(40)
    restore(f"nncgm in.npy {BLUR} --noise-model poisson --gain 1e4 {option} -o o.npy")
    log = log_of("o.npy")
    assert log["algorithm"] == algorithm
    assert bool(log["solves"][0]["iterations"][-1]["inner_iterations"]) == (algorithm != "first-order")


def test_a_tolerance_below_rounding_error_is_reported_as_out_of_reach(restore, log_of):
    result = restore(f"nncgm in.npy {BLUR} --weight 1e-3 --tol 1e-18 --strict -o o.npy", code=3)
    assert "--tol 1e-18 out of reach" in result.stderr
    solve = log_of("o.npy")["solves"][0]
    assert solve["iterations"][-1]["residual"] > solve["tol"] == 1e-18


@pytest.mark.parametrize("method", ["trust-region --max-iter 3", "nncgm --weight-rule discrepancy"])
# The input's true noise is 0.005.
@pytest.mark.parametrize(("noise", "warns"), [(2.55, True), (0.005, False), (0.005 / 255, True)])
def test_a_noise_level_in_the_wrong_units_draws_a_warning(method, noise, warns, restore):
    assert ("warning: --noise" in restore(f"{method} in.npy {BLUR} --noise {noise} -o o.npy").stderr) == warns


def test_under_tight_memory_the_result_does_not_depend_on_jobs(restore, photograph):
    Path("in").mkdir()
    for index in range(2):
        np.save(f"in/{index}.npy", np.tile(photograph(300, index)[0], (4, 3)).astype("f4"))
    for jobs in (1, 2):
        restore(
            f"trust-region in {BLUR} --noise 0.01 --max-iter 1 --max-inner 2 --memory 620MB --jobs {jobs} -o {jobs}/"
        )
    assert np.array_equal(np.load("1/0.npy"), np.load("2/0.npy"))


def test_the_memory_bound_holds_under_a_wide_psf(photograph):
    psf = parse_spec("moffat:4,size=41")
    data = photograph(100)[0]
    method = Lad(weight=0.1, bandwidth=(4, 4), warm_start=False, max_iter=1, max_inner=2)
    restore_array(data[:50, :50], psf, method)  # so that late imports are not counted
    # The unknowns are the frame and the PSF's margin, 140 pixels a side. 144 allows a little more.
    assert peak_bytes(lambda: restore_array(data, psf, method)) < bytes_per_pixel(method) * 144**2


@pytest.mark.parametrize("spec", ["disk:2000", "gaussian:400", "box:3000", "motion:3000,angle=40", "moffat:200"])
def test_an_oversized_shape_is_refused_before_it_is_built(spec, restore):
    def refuse():
        assert "beyond the whole 100x100" in restore(f"nncgm in.npy --psf {spec}", code=1).stderr
        with pytest.raises(DataError, match="beyond the whole"):
            restore_array(np.ones((100, 100)), spec)

    assert peak_bytes(refuse) < 30e6


@pytest.mark.parametrize("spec", ["disk:40", "gaussian:30,size=70", "box:50", "motion:90,angle=9", "airy:20"])
def test_the_cheap_lower_bound_on_a_psfs_spread_is_valid_and_close(spec):
    assert 0.7 < least_spread_of(spec) / spread_of(parse_spec(spec)) < 1


@pytest.mark.parametrize(("rows", "columns", "named"), [(5000, 3, "rows"), (3, 5000, "columns")])
def test_an_oversized_table_is_refused_before_its_cells_are_read(rows, columns, named, restore):
    # Reading the cells would stop at "oops", with another message.
    Path("psf.csv").write_text("1,1,oops\n" + ("1," * (columns - 1) + "1\n") * rows)
    assert f"more {named} than the limit" in restore("nncgm in.npy --psf psf.csv", code=1).stderr
