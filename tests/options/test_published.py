"""`--as-published` runs each paper's own iteration, but does not override other options that the user gives."""

import numpy as np
import pytest

import restore_cli
from restore_cli import Lad


@pytest.fixture
def blurred(restore, photograph):
    image = photograph(24)[0]
    np.save("in.npy", image)
    return image


@pytest.mark.parametrize(
    ("command", "algorithm", "preconditioner"),
    [
        ("lad --weight 0.1", "path-following", "fsip"),
        ("lmn --weight 0.001", "path-following", "fsip"),
        ("halfquad --weight 0.001", "newton", "ssor"),
        ("nncgm --weight 0.001 --smoothing 0.003", "semi-smooth", "fsip"),
        ("tv-saddle --weight 0.001", "lagged", "block"),
    ],
)
def test_the_papers_iteration_reaches_the_same_objective_as_the_default(
    command, algorithm, preconditioner, blurred, restore, log_of
):
    restore(f"{command} in.npy --psf gaussian:1.5 -o ours.npy")
    restore(f"{command} in.npy --psf gaussian:1.5 --as-published -o theirs.npy")
    log = log_of("theirs.npy")
    assert (log["algorithm"], log["preconditioner"]) == (algorithm, preconditioner)
    [solve] = log["solves"]
    [ours] = log_of("ours.npy")["solves"]
    assert all(step.get("kind") != "first-order" for step in solve["iterations"])
    assert solve["objective"] == pytest.approx(ours["objective"], rel=0.01)


def test_the_trust_region_is_already_as_published(blurred, restore):
    restore("trust-region in.npy --psf gaussian:1.5 --noise 0.005 -o ours.npy")
    restore("trust-region in.npy --psf gaussian:1.5 --noise 0.005 --as-published -o theirs.npy")
    np.testing.assert_array_equal(np.load("theirs.npy"), np.load("ours.npy"))


def test_an_explicit_option_overrides_the_papers_setting(blurred, restore, log_of):
    run = restore("lad in.npy --psf gaussian:1.5 --weight 0.1 --as-published --preconditioner diagonal -o out.npy")
    log = log_of("out.npy")
    assert (log["algorithm"], log["preconditioner"]) == ("path-following", "diagonal")
    assert "no effect" not in run.stderr


def test_python_takes_the_same_keyword(blurred):
    published = restore_cli.restore(blurred, "gaussian:1.5", Lad(weight=0.1), as_published=True)
    spelt_out = Lad(weight=0.1, algorithm="path-following", bandwidth=(3, 3), warm_start=False)
    np.testing.assert_array_equal(published.image, restore_cli.restore(blurred, "gaussian:1.5", spelt_out).image)


def test_auto_refuses_as_published(blurred, restore):
    assert "--as-published" in restore("auto in.npy --as-published", 2).stderr
