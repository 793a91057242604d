"""Functions that the papers' experiments share: simulating data, running a method, and reading its log."""

from dataclasses import replace
from typing import Any

from scipy import ndimage

from benchmarks import scenes
from restore_cli import Restoration, restore
from restore_cli.kernels import Array
from restore_cli.settings import Boundary, Settings


def observe(sharp: Array, psf: Array, boundary: Boundary, level: float, share: float = 1.0) -> Array:
    """Blur an image under this boundary, and add Gaussian noise of deviation `level` to a `share` of its pixels."""
    blurred = ndimage.convolve(sharp, psf, mode={"reflect": "reflect", "zero": "constant"}[boundary])
    return blurred + scenes.noise(sharp.shape, level, share)


def run(data: Array, psf: Array, boundary: Boundary, settings: Settings, **changes: Any) -> Restoration:
    """Run a method as its paper prints it, except for the settings that are given."""
    return restore(data, psf, replace(settings, **changes), boundary=boundary, tile="off", as_published=True)


def minimiser(data: Array, psf: Array, boundary: Boundary, settings: Settings) -> Array:
    """Return the solution of a method's model by our own quicker default, for when the iteration is of no interest."""
    return restore(data, psf, settings, boundary=boundary, tile="off").image


def inner_counts(result: Restoration) -> list[int]:
    """Return the number of inner iterations in each outer step of a solve."""
    return [step["inner_iterations"] for step in result.solves[0]["iterations"]]


def seconds(result: Restoration) -> float:
    """Return the time of the solve alone."""
    return result.solves[0]["seconds"]


def beside(ours: object, published: object) -> str:
    """Format our figure for a table, with the published one in brackets."""
    return f"{ours} ({published})"
