"""What the summary, the log and the warnings say is true."""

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
def picture(restore, photograph):
    np.save("in.npy", photograph(100)[0])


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


def test_a_certificate_does_not_cover_rounding(restore):
    assert "certified before rounding" in restore(f"lmn in.npy {BLUR} --weight 0.01 -o o.png").stderr


def test_a_run_without_newton_steps_says_so(restore, log_of):
    np.save("in.npy", np.load("in.npy")[:24, :24])
    assert "no Newton step" in restore(f"lmn in.npy {BLUR} --weight 0.01 -o o.npy").stderr
    assert log_of("o.npy")["preconditioner"] == "none"
    assert "no Newton step" not in restore(f"lmn in.npy {BLUR} --weight 0.01 --tol 1e-4 -o o.npy").stderr
    assert log_of("o.npy")["preconditioner"] == "fsip"


def test_a_tolerance_beyond_rounding_is_not_called_reached(restore, log_of):
    result = restore(f"nncgm in.npy {BLUR} --weight 1e-3 --tol 1e-18 --strict -o o.npy", code=3)
    assert "--tol 1e-18 out of reach" in result.stderr
    assert log_of("o.npy")["solves"][0]["tol"] > 1e-18


@pytest.mark.parametrize("method", ["trust-region --max-iter 3", "nncgm --weight-rule discrepancy"])
@pytest.mark.parametrize(("noise", "is_doubted"), [(2.55, True), (0.005, False), (0.005 / 255, True)])
def test_a_noise_level_in_other_units_is_doubted(method, noise, is_doubted, restore):
    assert ("warning: --noise" in restore(f"{method} in.npy {BLUR} --noise {noise} -o o.npy").stderr) == is_doubted


def test_tight_memory_gives_one_picture_whatever_the_jobs(restore, photograph):
    Path("in").mkdir()
    for index in range(2):
        np.save(f"in/{index}.npy", np.tile(photograph(300, index)[0], (4, 3)).astype("f4"))
    for jobs in (1, 2):
        restore(
            f"trust-region in {BLUR} --noise 0.01 --max-iter 1 --max-inner 2 --memory 620MB --jobs {jobs} -o {jobs}/"
        )
    assert np.array_equal(np.load("1/0.npy"), np.load("2/0.npy"))


def test_the_memory_bound_holds_under_a_wide_psf(photograph):
    psf, data = parse_spec("moffat:4,size=41"), photograph(100)[0]
    method = Lad(weight=0.1, bandwidth=(4, 4), warm_start=False, max_iter=1, max_inner=2)
    restore_array(data[:50, :50], psf, method)  # so that late imports are not counted
    assert peak_bytes(lambda: restore_array(data, psf, method)) < bytes_per_pixel(method) * 144**2


@pytest.mark.parametrize("spec", ["disk:2000", "gaussian:400", "box:3000", "motion:3000,angle=40", "moffat:200"])
def test_an_oversized_shape_is_refused_before_it_is_built(spec, restore):
    def refuse():
        assert "beyond the whole 100x100" in restore(f"nncgm in.npy --psf {spec}", code=1).stderr
        with pytest.raises(DataError, match="beyond the whole"):
            restore_array(np.ones((100, 100)), spec)

    assert peak_bytes(refuse) < 30e6


@pytest.mark.parametrize("spec", ["disk:40", "gaussian:30,size=70", "box:50", "motion:90,angle=9", "airy:20"])
def test_a_miniature_never_overstates_the_spread(spec):
    assert 0.7 < least_spread_of(spec) / spread_of(parse_spec(spec)) < 1


@pytest.mark.parametrize(("rows", "columns", "named"), [(5000, 3, "rows"), (3, 5000, "columns")])
def test_an_oversized_table_is_refused_before_its_cells_are_read(rows, columns, named, restore):
    Path("psf.csv").write_text("1,1,oops\n" + ("1," * (columns - 1) + "1\n") * rows)
    assert f"more {named} than the limit" in restore("nncgm in.npy --psf psf.csv", code=1).stderr
