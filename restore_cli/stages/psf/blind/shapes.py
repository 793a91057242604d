"""The simple blurs that compete in the blind search, and a local search over their sizes and angles.

Sizes are in pixels, and angles in degrees anticlockwise from the horizontal. Rows count downwards, so a direction
(down, across) has the angle atan2(-down, across).
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.psf import parse_spec
from restore_cli.model.psf.figures import covariance, length_of
from restore_cli.model.psf.spec import read_spec

Family = Literal["disk", "motion", "gaussian"]

# The search starts from geometric series of sizes. The expected gain from a restoration falls off once a disc's
# radius is wrong by about 15%, so the radii lie close together. A line's length matters less.
_LEAST_RADIUS = 4.2  # pixels
_RADIUS_RATIO = 1.25
_LEAST_LENGTH = 7.5  # pixels
_LENGTH_RATIO = 1.4

# The two series end at these sizes. A larger blur is found only by fitting the image's spectrum or edges.
WIDEST_SPAN = 80  # pixels; a disc's diameter. This also limits the `span` of every shape that ranking.py scores.
_LONGEST_LINE = 48  # pixels

# Each round of the local search tries this relative change of size, and for a line this turn in degrees.
_ROUNDS = ((0.12, 10.0), (0.06, 5.0))


@dataclass(frozen=True)
class Shape:
    """A disc by its radius, a line by its length and angle, or a Gaussian by its sigma."""

    family: Family
    size: float
    angle: float = 0.0

    @classmethod
    def of(cls, spec: str) -> "Shape":
        """Read a shape from its `--psf` specification, such as "disk:4"."""
        values = read_spec(spec)[1]
        if "radius" in values:
            return cls("disk", values["radius"])
        if "sigma" in values:
            return cls("gaussian", values["sigma"])
        return cls("motion", values["length"], values.get("angle", 0.0))

    @property
    def spec(self) -> str:
        """The shape as `--psf` takes it."""
        spec = f"{self.family}:{self.size:.3g}"
        return f"{spec},angle={round(self.angle, 1) % 180:.4g}" if self.family == "motion" else spec

    @property
    def span(self) -> float:
        """The shape's extent in pixels. A Gaussian's is taken to be four sigmas."""
        return self.size * {"disk": 2, "motion": 1, "gaussian": 4}[self.family]

    def kernel(self) -> Array:
        """Draw the shape as a kernel. Its sum is not scaled to 1."""
        return parse_spec(self.spec)


def starting_shapes(line_angle: float) -> list[Shape]:
    """Return discs of every size, and lines of every length at this angle."""
    radii = geometric_sizes(_LEAST_RADIUS, _RADIUS_RATIO, WIDEST_SPAN / 2)
    lengths = geometric_sizes(_LEAST_LENGTH, _LENGTH_RATIO, _LONGEST_LINE)
    discs = [Shape("disk", radius) for radius in radii]
    lines = [Shape("motion", length, line_angle) for length in lengths]
    return discs + lines


def line_like(kernel: Array) -> Shape:
    """Return the straight line that has this kernel's length and direction."""
    down, across = np.linalg.eigh(covariance(kernel)).eigenvectors[:, -1]  # the major axis
    return Shape("motion", max(length_of(kernel), 1.0), math.degrees(math.atan2(-down, across)))


def softest_angle(image: Array) -> float:
    """Return the direction, in degrees, along which an image changes least. A straight blur lies along it."""
    down = (image[2:, 1:-1] - image[:-2, 1:-1]).ravel()
    across = (image[1:-1, 2:] - image[1:-1, :-2]).ravel()
    slopes = np.nan_to_num([down, across])
    softest_down, softest_across = np.linalg.eigh(slopes @ slopes.T).eigenvectors[:, 0]  # of the least eigenvalue
    return math.degrees(math.atan2(-softest_down, softest_across))


def climb(start: Shape, best_of: Callable[[Iterable[Shape]], Shape]) -> Shape:
    """Move to the best neighbouring shape, in ever smaller steps. `best_of` chooses among several."""
    shape = start
    for stretch, turn in _ROUNDS:
        if shape.family == "motion":
            shape = best_of(replace(shape, angle=shape.angle + step * turn) for step in (0, -1, 1))
        shape = best_of(replace(shape, size=shape.size * (1 + stretch) ** step) for step in (0, -1, 1))
    return shape


def geometric_sizes(first: float, ratio: float, limit: float) -> list[float]:
    """Return first, first * ratio, first * ratio^2 and so on, up to `limit`. `first` is always included."""
    count = 1 + max(0, int(math.log(limit / first, ratio)))
    return [first * ratio**power for power in range(count)]
