"""The detection and the photometry of stars in one plane, against their true positions and fluxes."""

import numpy as np
import pytest

from restore_cli.stages.stars.catalogue import Profile
from restore_cli.stages.stars.plane_fit import fit_stars

OFFSETS = np.mgrid[-20:21, -20:21]
ROWS, COLS = np.indices((90, 90))
NEBULA = 300 + 4 * COLS + 600 * np.exp(-((ROWS - 40) ** 2 + (COLS - 50) ** 2) / 1500)


def fitted(light, profile, clipped_at=np.inf):
    counts = np.random.default_rng(0).poisson(light + NEBULA).astype(float)
    is_clipped = counts >= clipped_at
    values, clipped = np.where(is_clipped, np.nan, counts), np.where(is_clipped, clipped_at, np.nan)
    stars = fit_stars(values, Profile(profile(*OFFSETS) / profile(*OFFSETS).sum()), 2.0, clipped).stars
    return np.c_[stars.places, stars.fluxes][np.argsort(stars.places[:, 1])]


@pytest.mark.parametrize(("fwhm", "error"), [(4, 0.002), (1.6, 0.04)])
def test_a_profile_between_the_pixels_does_not_ring(fwhm, error, seeing):
    stamp = Profile(seeing(fwhm)(*OFFSETS))(np.array([[0.5, -0.3]]))[0]
    exact = seeing(fwhm)(OFFSETS[0] - 0.5, OFFSETS[1] + 0.3)
    assert stamp.min() >= 0
    assert np.abs(stamp - exact / exact.sum()).max() < error * stamp.max()


def test_places_and_fluxes_on_a_nebula_with_a_close_pair(draw, seeing):
    true = np.array([(20.3, 15.6, 2e4), (50.5, 40.2, 2e5), (51.1, 44.3, 1e5), (70.8, 72.4, 8e5)])
    found = fitted(draw(90, true, seeing(4)), seeing(4))
    assert found[:, :2] == pytest.approx(true[:, :2], abs=0.1)
    assert found[:, 2] == pytest.approx(true[:, 2], rel=0.04)


def test_a_saturated_star_gets_its_light_from_its_wings(draw, seeing):
    true = np.array([(45.4, 44.7, 2e7)])
    assert fitted(draw(90, true, seeing(4)), seeing(4), 3e4) == pytest.approx(true, rel=0.02)


@pytest.mark.parametrize("source", ["galaxy", "cosmic ray", "flat top"])
def test_what_is_no_point_is_no_star(source, draw, seeing):
    light = {
        "galaxy": draw(90, [(45, 45, 3e5)], seeing(5.5)),
        "cosmic ray": 2e4 * ((ROWS == 45) & (COLS == 45)),
        "flat top": 2000 * np.tanh(draw(90, [(45, 45, 5e3)], seeing(4))),
    }[source]
    assert not len(fitted(light, seeing(4)))
