"""The detection and the photometry of stars in one plane, against their true positions and fluxes."""

import numpy as np
import pytest

from restore_cli.stages.stars.catalogue import Profile
from restore_cli.stages.stars.plane_fit import fit_stars

OFFSETS = np.mgrid[-20:21, -20:21]
ROWS, COLS = np.indices((90, 90))
NEBULA = 300 + 4 * COLS + 600 * np.exp(-((ROWS - 40) ** 2 + (COLS - 50) ** 2) / 1500)


def fitted_catalogue(starlight, profile, clipped_at=np.inf):
    """Fit the stars on the nebula, with photon noise. Return a (row, column, flux) for each, sorted by column."""
    counts = np.random.default_rng(0).poisson(starlight + NEBULA).astype(float)
    is_clipped = counts >= clipped_at
    values = np.where(is_clipped, np.nan, counts)
    clipped = np.where(is_clipped, clipped_at, np.nan)
    kernel = profile(*OFFSETS)
    stars = fit_stars(values, Profile(kernel / kernel.sum()), target_fwhm=2.0, clipped=clipped).stars
    return np.c_[stars.places, stars.fluxes][np.argsort(stars.places[:, 1])]


@pytest.mark.parametrize(("fwhm", "error"), [(4, 0.002), (1.6, 0.04)])
def test_a_profile_shifted_by_a_fraction_of_a_pixel_does_not_ring(fwhm, error, seeing):
    profile = Profile(seeing(fwhm)(*OFFSETS))
    stamp = profile(offsets=np.array([[0.5, -0.3]]))[0]
    exact = seeing(fwhm)(OFFSETS[0] - 0.5, OFFSETS[1] + 0.3)
    assert stamp.min() >= 0
    assert np.abs(stamp - exact / exact.sum()).max() < error * stamp.max()


def test_positions_and_fluxes_are_recovered_on_a_nebula_even_for_a_close_pair(draw, seeing):
    true = np.array([(20.3, 15.6, 2e4), (50.5, 40.2, 2e5), (51.1, 44.3, 1e5), (70.8, 72.4, 8e5)])
    found = fitted_catalogue(draw(90, true, seeing(4)), seeing(4))
    assert found[:, :2] == pytest.approx(true[:, :2], abs=0.1)
    assert found[:, 2] == pytest.approx(true[:, 2], rel=0.04)


def test_the_flux_of_a_saturated_star_is_recovered_from_its_wings(draw, seeing):
    true = np.array([(45.4, 44.7, 2e7)])
    assert fitted_catalogue(draw(90, true, seeing(4)), seeing(4), clipped_at=3e4) == pytest.approx(true, rel=0.02)


@pytest.mark.parametrize("source", ["galaxy", "cosmic ray", "flat top"])
def test_a_source_that_is_unlike_the_psf_is_not_fitted_as_a_star(source, draw, seeing):
    starlight = {
        "galaxy": draw(90, [(45, 45, 3e5)], seeing(5.5)),
        "cosmic ray": 2e4 * ((ROWS == 45) & (COLS == 45)),
        "flat top": 2000 * np.tanh(draw(90, [(45, 45, 5e3)], seeing(4))),
    }[source]
    assert not len(fitted_catalogue(starlight, seeing(4)))
