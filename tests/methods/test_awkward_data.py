"""What every method must do whatever it is given."""

import gc
import os
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from restore_cli.errors import SolveError
from restore_cli.methods import bytes_per_pixel
from restore_cli.methods.outcome import Observer, Status
from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm, TrustRegion, TvSaddle
from tests.direct import solve, tune
from tests.reference import gaussian, lopsided, photograph, psnr, shoot

METHODS = [Lad(), Lmn(), Halfquad(), Nncgm(), TrustRegion(), TvSaddle()]
PSF = gaussian(1.2, 7)
RANDOM = np.random.default_rng(0)
every_method = pytest.mark.parametrize("settings", METHODS, ids=lambda settings: settings.name)


def run(data, psf, settings, boundary="free", **more):
    """Choose the weight automatically, and solve."""
    return solve(data, psf, boundary, tune(data, psf, settings, boundary).settings, **more)


def with_holes(data, share):
    return np.where(np.random.default_rng(1).random(data.shape) < share, np.nan, data)


AWKWARD = {
    "one pixel": np.array([[3.0]]),
    "one row": RANDOM.random((1, 30)),
    "one column": RANDOM.random((30, 1)),
    "two by two": RANDOM.random((2, 2)),
    "pure noise": RANDOM.random((30, 31)),
    "noiseless": shoot(photograph(40), PSF, 0)[0],
    "clipped": np.clip(shoot(photograph(40), PSF, 0.01)[0], 0.3, 0.6),
    "negative": -shoot(photograph(40), PSF, 0.01)[0],
    "faint on a pedestal": 1e6 + shoot(photograph(40), PSF, 0.01)[0],
    "one star": shoot(np.pad([[1e6]], 20), PSF, 1)[0],
    "mostly missing": with_holes(shoot(photograph(40), PSF, 0.01)[0], 0.9),
    "all missing": np.full((9, 9), np.nan),
}


@every_method
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_data_converge_to_a_bounded_image(name, settings):
    data = AWKWARD[name]
    solution = run(data, PSF, settings)
    assert solution.status is Status.CONVERGED
    assert solution.image.shape == data.shape
    assert np.abs(solution.image).max() <= 12 * np.abs(np.nan_to_num(data)).max()


@every_method
@pytest.mark.parametrize("level", [0.0, 1e-20, 7.0])
def test_flat_stays_flat(settings, level):
    flat = with_holes(np.full((20, 17), level), 0.1)
    np.testing.assert_allclose(run(flat, lopsided(), settings).image, level, rtol=1e-6)


@every_method
def test_the_intensity_scale_does_not_matter(settings):
    data = shoot(photograph(48), PSF, 0.01)[0]
    plain = run(data, PSF, settings).image
    assert all(psnr(run(data * factor, PSF, settings).image / factor, plain) > 55 for factor in (1e-30, 3, 1e30))


@every_method
def test_a_solve_stops_at_max_iter_and_reports_each_step_with_its_score(settings):
    reported = []

    class Listener(Observer):
        def step(self, step):
            reported.append(step)

    data = shoot(photograph(48), PSF, 0.01)[0]
    solution = run(data, PSF, replace(settings, max_iter=2, tol=1e-9), observer=Listener(), score=np.sum)
    assert solution.status is Status.ITERATION_LIMIT
    assert reported == solution.steps
    # Step 0 is the warm start, which the trust-region method does not have.
    assert [step.iteration for step in reported] == [0, 1, 2][settings.name == "trust-region" :]
    assert reported[-1].figures["psnr"] == solution.image.sum()  # the score is logged as "psnr", whatever it is


@pytest.mark.parametrize(
    "settings", [Nncgm(weight=1e300, smoothing=1e300), Lmn(weight=1e308, warm_start=False)], ids=["nncgm", "lmn"]
)
def test_overflow_raises_an_error(settings):
    with pytest.raises(SolveError, match="not finite"):
        solve(RANDOM.random((8, 8)), PSF, "free", settings)


@pytest.mark.parametrize(
    "settings",
    [
        *METHODS,
        Lad(bandwidth=(4, 4)),
        Lad(preconditioner="hss"),
        TvSaddle(krylov="fgmres"),
        Halfquad(algorithm="newton"),
    ],
    ids=lambda settings: settings.name,
)
def test_the_memory_bound_holds(settings):
    data = with_holes(shoot(photograph(140), PSF, 0.01)[0], 0.01)
    settings = replace(tune(data, PSF, settings).settings, tol=1e-8, max_iter=3, max_inner=12)
    run(data[:9, :9], PSF, settings)  # so that late imports are not counted
    tracemalloc.start()
    solve(data, PSF, "free", settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The unknowns are the frame and the PSF's margin, 140 pixels a side. 144 allows a little more.
    assert peak <= bytes_per_pixel(settings) * 144**2


@pytest.mark.parametrize(
    "settings",
    [*METHODS, Lad(tol=1e-5), Nncgm(algorithm="alternating", max_iter=1), TrustRegion(preconditioner="smoothing")],
    ids=lambda settings: settings.name,
)
def test_a_solve_leaves_no_reference_cycles(settings):
    """Cycles would keep each tile's arrays until the garbage collector next runs, and so exceed --memory."""
    data = shoot(photograph(32), PSF, 0.01)[0]
    run(data, PSF, settings)
    gc.disable()
    tracemalloc.start()
    try:
        run(data, PSF, settings)
        arrays = tracemalloc.take_snapshot().filter_traces([tracemalloc.DomainFilter(True, np.lib.tracemalloc_domain)])
    finally:
        tracemalloc.stop()
        gc.enable()
    assert sum(trace.size for trace in arrays.traces) < data.nbytes


def test_the_numpy_kernels_give_the_same_images_as_the_compiled_ones(tmp_path):
    data = shoot(photograph(24), PSF, 0.01)[0]
    np.save(tmp_path / "data.npy", data)
    np.save(tmp_path / "psf.npy", PSF)
    chosen = [Lad(weight=0.1, tol=1e-5), Nncgm(weight=1e-3, smoothing=0.01), TvSaddle(weight=1e-3, smoothing=0.01)]
    script = (
        "import numpy as np; from restore_cli import *; from restore_cli import kernels;"
        "assert kernels.backend() == 'numpy';"
        "data, psf = np.load('data.npy'), np.load('psf.npy');"
        f"np.save('twins.npy', [restore(data, psf, s).image for s in {chosen}])"
    )
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"RESTORE_KERNELS": "numpy"}, check=True
    )
    for settings, twin in zip(chosen, np.load(tmp_path / "twins.npy"), strict=True):
        assert psnr(twin, solve(data, PSF, "free", settings).image) > 50


@pytest.mark.parametrize("settings", [Lad(weight=0.07), Lmn(weight=1.5e-3)], ids=lambda settings: settings.name)
def test_a_frame_that_is_mostly_hole_takes_few_steps(settings):
    data = shoot(photograph(56), PSF, 0.005)[0]
    data[:, :40] = np.nan
    solution = solve(data, PSF, "free", settings)
    assert solution.status.value == "converged"
    assert sum(step.inner_iterations for step in solution.steps) < 6000
