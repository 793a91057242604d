"""The defaults that the help states are the ones that the solvers use.

The help cannot import the solvers' constants, because it must not load NumPy. So each test reads a number from the
help, and compares it with what a solve does when the option is left out.
"""

import re

import numpy as np
import pytest

from restore_cli import Halfquad, Lad, Lmn, Nncgm, TrustRegion, TvSaddle, restore
from tools.option_tables import entries_of

EDGE = np.tile(np.tanh(np.arange(-12, 12) / 2) + 1, (24, 1))
IMAGE = EDGE + np.random.default_rng(0).normal(0, 0.01, EDGE.shape)
WEIGHT = 0.01


def stated(method, flag, phrase):
    """Return the number in an option's help that stands where `phrase` has {}."""
    (text,) = [entry.text for entry in entries_of(method.name) if entry.names.split()[0] == flag]
    before, after = map(re.escape, phrase.split("{}"))
    found = re.search(rf"{before}(\d+(?:\.\d+)?){after}", text)
    assert found, f"The help of {flag} does not say {phrase!r}."
    return float(found[1])


def solved(settings):
    return restore(IMAGE, "gaussian:1.5", settings, boundary="periodic")


@pytest.mark.parametrize("method", [Nncgm, Halfquad, TvSaddle])
@pytest.mark.parametrize(
    ("settings", "phrase"),
    [
        ({}, "is {} after a warm start"),
        ({"warm_start": False}, "and {} without one"),
        ({"algorithm": "first-order"}, "first-order, the default is to reach {} "),
    ],
    ids=["warm", "cold", "first-order"],
)
def test_the_tolerance_of_the_smooth_methods(method, settings, phrase):
    (solve,) = solved(method(weight=WEIGHT, max_iter=1, **settings)).solves
    assert solve["tol"] == stated(method, "--tol", phrase)


@pytest.mark.parametrize(
    "settings",
    [
        Lad(weight=WEIGHT, max_iter=1),
        Lmn(weight=WEIGHT, max_iter=1),
        Lmn(weight=WEIGHT, max_iter=1, algorithm="first-order"),
        TrustRegion(noise=0.01, max_iter=1),
    ],
    ids=lambda settings: f"{settings.name}-{settings.algorithm}",
)
def test_the_tolerance_of_the_other_methods(settings):
    (solve,) = solved(settings).solves
    assert solve["tol"] == stated(settings, "--tol", "By default, it is {}.")


@pytest.mark.parametrize(
    ("method", "algorithm", "name", "phrase"),
    [
        (Halfquad, "primal-dual", "omega", "By default, it is {}."),
        (Halfquad, "newton", "omega", "By default, it is {}."),
        (TvSaddle, "newton", "gamma1", "By default, it is {}."),
        (TvSaddle, "newton", "gamma2", "By default, it is {}."),
        (Nncgm, "active-set", "ridge", "By default, R is {},"),
        (Nncgm, "alternating", "ridge", "or {} under --algorithm alternating"),
    ],
)
def test_giving_the_stated_default_changes_nothing(method, algorithm, name, phrase):
    def image_with(value):
        settings = method(weight=WEIGHT, algorithm=algorithm, warm_start=False, max_iter=1, **{name: value})
        return solved(settings).image

    default = stated(method, f"--{name}", phrase)
    by_default = image_with(None)
    assert np.array_equal(image_with(default), by_default)
    another_value = 1.5 * default if default else 0.01
    assert not np.array_equal(image_with(another_value), by_default), "The setting has no effect in this test."


def test_the_first_radius_is_the_stated_fraction_of_the_steepest_descent_step():
    # With no preconditioner, both algorithms begin along the gradient. CGLS takes the whole steepest-descent step, and
    # Steihaug's algorithm stops at the radius. So that step's length is the radius plus the distance between the
    # two results.
    settings = {"noise": 1e-4, "preconditioner": "none", "max_iter": 1}
    whole_step = solved(TrustRegion(algorithm="cgls", **settings))
    cut_step = solved(TrustRegion(algorithm="steihaug", **settings))
    radius = cut_step.solves[0]["iterations"][-1]["radius"]
    step_length = radius + np.linalg.norm(whole_step.image - cut_step.image)
    assert radius / step_length == pytest.approx(stated(TrustRegion, "--radius", "it is {} times"), rel=1e-3)
