"""`--amount`, which blends the result with the input, and `--weight 2x`, which multiplies the automatic weight."""

from pathlib import Path

import numpy as np
import pytest

import restore_cli
from restore_cli import Nncgm, UsageError

PSF = "gaussian:1.5"


@pytest.mark.parametrize("options", [{}, {"tile": 32}, {"gamma": "srgb"}])
def test_an_amount_blends_the_stored_values(options, photograph):
    blurred = photograph(80)[0]
    blurred[5, 5] = np.nan
    whole, part = (restore_cli.restore(blurred, PSF, amount=amount, **options) for amount in (1, 0.4))
    assert np.allclose(part.image, blurred + 0.4 * (whole.image - blurred), atol=1e-12, equal_nan=True)
    assert "40%" in part.review["reason"]


def test_an_amount_of_zero_gives_the_input_back(photograph):
    blurred = np.float32(photograph(80)[0])
    result = restore_cli.restore(blurred, PSF, amount=0, tile=32)
    assert np.array_equal(result.image, blurred)
    assert result.review["verdict"] == "unchanged"


def test_a_blend_is_not_certified_as_optimal(photograph):
    blurred = photograph(24)[0]
    whole, part = (restore_cli.restore(blurred, PSF, restore_cli.Lmn(), amount=amount).solves[0] for amount in (1, 0.9))
    assert (whole["certified"], part["certified"]) == (True, False)


@pytest.mark.parametrize(("command", "setting"), [("auto", "weight"), ("lmn", "weight"), ("trust-region", "noise")])
def test_weight_2x_doubles_the_automatic_setting(command, setting, restore, photograph, log_of):
    np.save("in.npy", photograph()[0])
    restore(f"{command} in.npy --psf {PSF} -o once.npy")
    restore(f"{command} in.npy --psf {PSF} --weight 2x -o twice.npy")
    once, twice = (log_of(name)["solves"][0][setting] for name in ("once.npy", "twice.npy"))
    assert twice == pytest.approx(2 * once)
    assert not np.array_equal(np.load("once.npy"), np.load("twice.npy"))


def test_a_weight_factor_gives_the_same_result_as_the_multiplied_weight(photograph):
    blurred = photograph()[0]
    relative = restore_cli.restore(blurred, PSF, weight_factor=3)
    automatic_weight = restore_cli.restore(blurred, PSF).method.weight
    absolute = restore_cli.restore(blurred, PSF, Nncgm(weight=3 * automatic_weight))
    assert np.array_equal(relative.image, absolute.image)


def test_a_batch_multiplies_its_shared_weight_once(restore, photograph, log_of):
    Path("in").mkdir()
    for shift in (0, 30, 60):
        np.save(f"in/{shift}.npy", photograph(shift=shift)[0])
    restore(f"auto in --psf {PSF} --shared-weight -o once/")
    restore(f"auto in --psf {PSF} --shared-weight --weight 2x -o twice/")
    once, twice = (log_of(f"{folder}/30.npy")["solves"][0]["weight"] for folder in ("once", "twice"))
    assert twice == pytest.approx(2 * once)


@pytest.mark.parametrize(
    "line",
    ["nncgm --amount 1.5", "auto --amount much", "nncgm --weight 0x", "auto --weight x", "trust-region --weight 0.1"],
)
def test_a_bad_amount_or_weight_is_refused_and_its_flag_is_named(line, restore):
    assert line.split()[1] in restore(f"{line} in.npy --psf {PSF}", code=2).stderr


def test_python_checks_the_same_ranges():
    with pytest.raises(UsageError, match="amount"):
        restore_cli.restore(np.ones((8, 8)), PSF, amount=-0.1)
