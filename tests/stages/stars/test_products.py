"""The star catalogue (`--catalog`), the image without stars (`--starless`), and the stars' width (`--star-fwhm`)."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import restore_cli
from restore_cli.stages.stars.measures import Flag

SIDE = 100
RANDOM = np.random.default_rng(0)
# 16 stars near the points of a 4 x 4 grid. `PLACES` has each star's (row, column), and `STARS` adds its flux.
PLACES = np.mgrid[14:90:24, 14:90:24].reshape(2, -1).T + RANDOM.uniform(-2, 2, (16, 2))
STARS = np.c_[PLACES, RANDOM.permutation(np.geomspace(5e3, 3e5, 16))]
CARDS = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 80, "CRVAL2": -30, "CRPIX1": 20, "CRPIX2": 70}
HEADER = fits.Header(CARDS | {"CDELT1": -1e-3, "CDELT2": 1e-3})
SOLVE = "nncgm --psf moffat:3.5,beta=3,size=25 --algorithm first-order --weight 30 --background 300 --add-residual"


@pytest.fixture
def counts(draw, seeing):
    return np.random.default_rng(1).poisson(draw(SIDE, STARS, seeing(3.5)) + 300).astype("f4")


def nearest(found, places):
    """Return the entry of the catalogue `found` that is nearest to each (row, column)."""
    return found[[np.hypot(found["y"] - row, found["x"] - column).argmin() for row, column in places]]


def test_the_catalogue_matches_the_truth_within_its_errors_and_the_starless_image_is_the_sky(counts):
    result = restore_cli.auto(counts, scene="sky")
    found = nearest(result.catalog, PLACES)
    assert np.hypot(found["y"] - PLACES[:, 0], found["x"] - PLACES[:, 1]).max() < 0.2
    sigmas = np.abs(found["flux"] - STARS[:, 2]) / found["flux_error"]
    assert sigmas.max() < 3
    assert np.median(sigmas) > 0.1  # nor are the errors far too large
    assert not found["flags"].any()
    assert (np.diff(result.catalog["flux"]) <= 0).all()
    assert abs(np.sum(result.starless - 300)) < 0.02 * STARS[:, 2].sum()
    assert result.starless.max() < 600


def test_saturated_blended_and_cut_off_stars_are_flagged(draw, seeing):
    stars = [(20, 20, 3e6), (50, 30, 5e4), (50, 35, 5e4), (80, 0.5, 5e4), (75, 70, 5e4)]
    counts = np.random.default_rng(1).poisson(draw(SIDE, stars, seeing(3.5)) + 300).clip(max=3e4).astype("f4")
    result = restore_cli.auto(counts, "moffat:3.5,beta=3", scene="sky", saturation=3e4)
    flags = nearest(result.catalog, [star[:2] for star in stars])["flags"].tolist()
    assert flags[0] & Flag.SATURATED
    assert flags[1:] == [Flag.BLENDED, Flag.BLENDED, Flag.INCOMPLETE, 0]


def test_a_cropped_catalogue_refers_to_the_output(restore, counts):
    fits.writeto("in.fits", counts, HEADER)
    files = "-o out.fits --catalog stars.fits --starless starless.fits"
    restore(f"{SOLVE} --point-sources in.fits --region 50,26,45,48 --crop --amount 0.5 {files}")
    found = fits.getdata("stars.fits")
    inside = PLACES[(PLACES[:, 1] > 50) & (np.abs(PLACES[:, 0] - 50) < 24)]
    assert len(found) == len(inside) == 4
    in_crop = inside - (26, 50)  # the region starts at row 26 and column 50
    found = nearest(found, in_crop)
    assert np.c_[found["y"], found["x"]] == pytest.approx(in_crop, abs=0.2)
    on_sky = WCS(fits.getheader("out.fits")).all_pix2world(found["x"], found["y"], 0)
    assert np.array([found["ra"], found["dec"]]) == pytest.approx(np.array(on_sky), abs=1e-8)
    starless = fits.getdata("starless.fits")
    assert starless.shape == (48, 45)
    assert np.abs(starless - 300).max() < 0.03 * counts[26:74, 50:95].max()


def test_a_batch_names_the_files_after_its_outputs_and_resumes_if_one_is_missing(restore, counts):
    for name in "ab":
        np.save(f"{name}.npy", counts[:50, :50])
    line = f"{SOLVE} --point-sources a.npy b.npy -o out --catalog stars.csv --resume --json"
    restore(line)
    assert Path("out/a.stars.csv").read_text().startswith("x,y,flux,flux_error,flags\n")
    Path("out/b.stars.csv").unlink()
    assert restore(line).stdout.count('"skipped"') == 1
    assert Path("out/b.stars.csv").read_text() == Path("out/a.stars.csv").read_text()


@pytest.mark.parametrize(
    ("options", "suggestion"),
    [
        ("--catalog stars.csv", "--point-sources"),
        ("--star-fwhm 3", "--point-sources"),
        ("--point-sources --catalog stars.txt", ".csv"),
        ("--point-sources --starless in.npy", "never written to"),
        ("--point-sources --starless out.npy", "both"),
    ],
)
def test_an_impossible_request_for_star_outputs_is_refused(restore, counts, options, suggestion):
    np.save("in.npy", counts)
    assert suggestion in restore(f"{SOLVE} in.npy -o out.npy {options}", code=2).stderr
    assert not Path("out.npy").exists()


def test_floats_that_outgrow_the_unit_range_draw_a_warning(restore, counts):
    np.save("in.npy", counts / counts.max())
    line = "auto in.npy --scene sky --psf moffat:3.5,beta=3,size=25 -o out.npy"
    assert "from 0 to 1" in restore(line).stderr
    assert "from 0 to 1" not in restore(f"{line} --star-fwhm 5").stderr
