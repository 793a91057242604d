"""Planets: how they are recognised, their PSF, and their colours."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage, signal

import restore_cli
from restore_cli.model.psf import parse_spec
from restore_cli.stages.psf.planet.edge_profile import seeing_at_limb
from restore_cli.stages.psf.planet.limb import find_limb
from restore_cli.stages.psf.planet.recognition import shows_a_limb, shows_a_surface

# Each pixel's row and column, counted from a centre that lies between pixels.
ROWS, COLUMNS = np.mgrid[-56:56, -56:56] + 0.3
RADII = np.hypot(ROWS, COLUMNS)
DISC = np.clip(34.5 - RADII, 0, 1) * (0.8 + 0.15 * np.sin(ROWS / 3))  # a banded planet of radius 34
CRESCENT = DISC * np.clip(np.hypot(ROWS / 34, (COLUMNS + 8) / 22) * 4 - 4, 0, 1) * (COLUMNS > -8)
CRATERS = 1 + 2 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(112, 112)), 1.5).clip(-0.3, 0.3)


def exposed(scene, fwhm=4):
    """Blur a scene by the seeing, and return Poisson counts: 2e4 for a value of 1, on a sky of 200."""
    kernel = parse_spec(f"moffat:{fwhm},size=41")
    blurred = signal.fftconvolve(np.pad(scene, 20, "edge"), kernel / kernel.sum(), "valid").clip(0)
    return np.random.default_rng(1).poisson(2e4 * blurred + 200).astype("f4")


@pytest.mark.parametrize(
    ("scene", "has_limb"),
    [
        (DISC, True),
        (CRESCENT, True),
        (1.0 * (np.hypot(ROWS + 90, COLUMNS + 60) < 120), True),
        (np.exp(-RADII / 14), False),
        (1.0 * (np.maximum(np.abs(ROWS), np.abs(COLUMNS)) < 30), False),
        (1.0 * (ROWS > 0), False),
    ],
    ids=["disc", "crescent", "part of the Moon", "galaxy", "square", "horizon"],
)
def test_only_a_round_edge_is_a_limb(scene, has_limb):
    assert shows_a_limb(exposed(scene)) == has_limb


def test_auto_asks_for_the_scene_if_an_oval_could_be_a_planet_or_a_cell_nucleus():
    with pytest.raises(restore_cli.DataError, match="--scene planet"):
        restore_cli.auto(exposed(1.0 * (np.hypot(ROWS / 44, COLUMNS / 22) < 1)))


def test_a_texture_counts_as_a_planets_surface_unless_it_contains_a_star():
    assert shows_a_surface(exposed(CRATERS, fwhm=2))
    assert not shows_a_surface(exposed(CRATERS + 300 * (RADII < 0.5), fwhm=2))


@pytest.mark.parametrize("fwhm", [2.5, 6])
def test_the_limb_shows_the_seeing(fwhm):
    plane = exposed(DISC, fwhm)
    seeing = seeing_at_limb(plane, find_limb(plane))
    assert seeing.fwhm == pytest.approx(fwhm, rel=0.15)
    assert seeing.beta == pytest.approx(2.5, abs=0.7)  # the default beta of `moffat:`


def test_each_colour_has_its_own_seeing_and_the_colours_come_out_aligned(restore, log_of):
    shifts = [(1.5, -0.5), (0, 0), (-1, 0.7)]
    widths = [3, 4, 5]
    cube = np.array(
        [exposed(ndimage.shift(DISC, shift, order=1), fwhm) for shift, fwhm in zip(shifts, widths, strict=True)]
    )
    fits.writeto("in.fits", cube, fits.Header({"COLORSPC": "RGB"}))
    restore("auto in.fits -o out.fits")
    log = log_of("out.fits")
    result = fits.getdata("out.fits")
    truth = 2e4 * DISC + 200
    assert (log["auto"]["scene"], log["psf"], log["review"]["verdict"]) == ("planet", "planet", "improved")
    assert [channel["fwhm"][0] for channel in log["psf_estimate"]["channels"]] == pytest.approx(widths, rel=0.15)
    assert np.ptp([ndimage.center_of_mass(plane - 200) for plane in result], axis=0).max() < 0.15
    assert np.std(result[1] - truth) < 0.6 * np.std(cube[1] - truth)
    beyond_limb = ndimage.mean(result[1], np.rint(RADII), range(37, 48))  # the mean of each ring of sky
    assert np.abs(beyond_limb - 200).max() < 0.01 * 2e4


def test_a_close_view_takes_its_seeing_from_the_detail(restore, log_of):
    fits.writeto("in.fits", exposed(0.3 + (CRATERS > 1)))
    restore("auto in.fits -o out.fits")
    estimate = log_of("out.fits")["psf_estimate"]
    assert estimate["evidence"] == "detail"
    assert estimate["fwhm"][0] == pytest.approx(4, rel=0.3)


def test_a_planet_has_no_grid_of_psfs():
    with pytest.raises(restore_cli.UsageError, match="--psf-grid"):
        restore_cli.restore(exposed(DISC), "planet", psf_grid=(2, 2))
