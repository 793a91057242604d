"""Fixtures that draw synthetic stars from exact profiles."""

import numpy as np
import pytest


@pytest.fixture(scope="session")
def draw():
    """Provide `draw(side, catalogue, profile)`, which returns a square image of stars without noise.

    `catalogue` has a (row, column, flux) for each star. `profile(rows, cols)` is a star's value at these offsets from
    its centre, for a flux of 1.
    """

    def stars(side, catalogue, profile):
        rows, cols = np.indices((side, side))
        return sum(flux * profile(rows - row, cols - col) for row, col, flux in catalogue)

    return stars


@pytest.fixture(scope="session")
def seeing():
    """Provide `seeing(fwhm)`, which returns a Moffat profile for `draw`, with beta 3 and a flux of 1."""

    def moffat(fwhm):
        core = fwhm / 2 / np.sqrt(2 ** (1 / 3) - 1)
        return lambda rows, cols: 2 / (np.pi * core**2) * (1 + (rows**2 + cols**2) / core**2) ** -3

    return moffat
