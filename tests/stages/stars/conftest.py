"""Fixtures that draw synthetic stars from exact profiles."""

import numpy as np
import pytest


@pytest.fixture(scope="session")
def draw():
    """Stars as rows of (row, column, flux), each an exact profile of its offsets."""

    def stars(side, catalogue, profile):
        rows, cols = np.indices((side, side))
        return sum(flux * profile(rows - row, cols - col) for row, col, flux in catalogue)

    return stars


@pytest.fixture(scope="session")
def seeing():
    def moffat(fwhm):
        core = fwhm / 2 / np.sqrt(2 ** (1 / 3) - 1)
        return lambda rows, cols: 2 / (np.pi * core**2) * (1 + (rows**2 + cols**2) / core**2) ** -3

    return moffat
