"""Functions that the papers' experiments share: simulating data, running a method, and reading its log."""

from dataclasses import replace
from typing import Any

from scipy import ndimage

from benchmarks import scenes
from restore_cli import Restoration, restore
from restore_cli.kernels import Array
from restore_cli.settings import Boundary, Settings


def observe(sharp: Array, psf: Array, boundary: Boundary, noise_sigma: float, share: float = 1.0) -> Array:
    """Blur an image under this boundary, and add Gaussian noise to a random `share` of its pixels."""
    blurred = ndimage.convolve(sharp, psf, mode={"reflect": "reflect", "zero": "constant"}[boundary])
    return blurred + scenes.noise(sharp.shape, noise_sigma, share)


def run(data: Array, psf: Array, boundary: Boundary, settings: Settings, **changes: Any) -> Restoration:
    """Run a method with its paper's algorithm and constants, except where `settings` or `changes` set others."""
    return restore(data, psf, replace(settings, **changes), boundary=boundary, tile="off", as_published=True)


def minimiser(data: Array, psf: Array, boundary: Boundary, settings: Settings) -> Array:
    """Return the image that minimises a method's objective, found by our faster algorithm instead of the paper's."""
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
