"""PSFs and grids of PSFs with the headers that STPSF, formerly WebbPSF, writes."""

import numpy as np
import pytest
from astropy.io import fits

from restore_cli import files

# The header cards that list the (y, x) of four PSFs, column by column.
BY_COLUMN = {f"DET_YX{at}": str(place) for at, place in enumerate([(0.0, 0.0), (63.0, 0.0), (0.0, 63.0), (63.0, 63.0)])}


def gaussian(sigma):
    profile = np.exp(-0.5 * (np.arange(-10, 11) / sigma) ** 2)
    return np.outer(profile, profile)


@pytest.mark.parametrize(
    ("version", "is_in_row_order", "warns"),
    [
        ("1.2.1", False, False),
        ("1.2.2.dev40", False, True),
        ("1.3.0", True, False),
        ("2.2.0", True, False),
        ("3.0.0", True, True),
        ("", False, True),
    ],
)
def test_the_order_of_a_grid_depends_on_the_release_that_saved_it(version, is_in_row_order, warns, restore):
    narrow = gaussian(1)
    wide = gaussian(2)
    cube = [narrow, wide, narrow, wide] if is_in_row_order else [narrow, narrow, wide, wide]  # wide at the right
    fits.writeto("grid.fits", np.array(cube), fits.Header(BY_COLUMN | {"NUM_PSFS": 4, "VERSION": version}))
    sky = np.zeros((64, 64))
    sky[8, 55] = sky[55, 8] = 1
    np.save("in.npy", sky)
    stderr = restore("degrade in.npy --noise 0 --psf grid.fits -o out.npy").stderr
    blurred = np.load("out.npy")
    # The star on the left has the narrow PSF, and so the higher peak.
    assert blurred[55, 8] > 2 * blurred[8, 55]
    assert ("VERSION" in stderr) == warns


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"OVERSAMP": 4}, 4),
        ({"OVERSAMP": 4, "DET_SAMP": 1}, 1),
        ({"OVERSAMP": 1, "DET_SAMP": 3}, 3),
        # CALCSAMP marks a rebinned PSF.
        ({"OVERSAMP": 1, "DET_SAMP": 4, "CALCSAMP": 4}, 1),
        # A FOVPIXEL equal to the array's width also marks a rebinned PSF.
        ({"OVERSAMP": 1, "DET_SAMP": 4, "FOVPIXEL": 21}, 1),
        ({"OVERSAMP": 1, "DET_SAMP": 3, "FOVPIXEL": 7}, 3),
    ],
)
def test_the_sampling_is_det_samp_unless_the_psf_was_rebinned(cards, expected):
    fits.writeto("psf.fits", gaussian(2), fits.Header(cards))
    assert files.load_psf("psf.fits").metadata.oversampling == expected
