"""The potentials phi(t) that a penalty applies to each difference t between neighbouring pixels.

An edge-preserving potential is quadratic for |t| well below a threshold d, and grows like |t| beyond it. The quadratic
part smooths noise. Under the linear part, a sharp edge costs about as much as a steep ramp of the same height.

Each potential is described by a positive function n(t) such that phi'(t) = t / n(t). It is called the "norm",
because for an edge-preserving potential it is a smoothed |t|. Then

    phi''(t) = (1 - phi'(t) n'(t)) / n(t).

A primal-dual Newton method uses this formula with its dual variable, an estimate of the slope, in place of phi'(t).

Source: Bai, Huang and Ng, "Block-triangular preconditioners for systems arising from edge-preserving image
restoration", equations (1.3) to (1.6). The paper's four potentials are rescaled here to have the threshold d and a
greatest slope of 1. All the functions work element by element.

A new potential needs a class here, an entry in `POTENTIALS` at the foot of this file, and a name in `PotentialName`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from restore_cli.kernels import Array
from restore_cli.settings import PotentialName

# Two guards against 0 / 0 in the log-cosh potential near t = 0.
_LEAST_RATIO = 1e-10  # the floor on |t| / d
_LEAST_SLOPE = 1e-3  # where |phi'| is below this, n'(t) is mostly rounding error and is set to 0


@dataclass(frozen=True)
class Potential(ABC):
    """An even, convex function phi whose slope is t / norm(t)."""

    d: float  # the edge threshold, in the units of t
    greatest_slope: ClassVar[float] = 1.0  # the least upper bound of phi'

    @property
    def greatest_curvature(self) -> float:
        """The maximum of phi'', which is at t = 0."""
        return 1 / self.d

    @abstractmethod
    def value(self, t: Array) -> Array:
        """Return phi(t)."""

    @abstractmethod
    def norm(self, t: Array) -> Array:
        """Return n(t) = t / phi'(t)."""

    @abstractmethod
    def norm_slope(self, t: Array, norm: Array) -> Array:
        """Return n'(t), given `norm` = n(t)."""

    def slope(self, t: Array) -> Array:
        """Return phi'(t)."""
        return t / self.norm(t)

    def curvature(self, t: Array, slope: Array | None = None) -> Array:
        """Return phi''(t) = (1 - slope n'(t)) / n(t), clipped at 0. By default `slope` is the exact phi'(t)."""
        norm = self.norm(t)
        if slope is None:
            slope = t / norm
        curvature: Array = np.maximum(1 - slope * self.norm_slope(t, norm), 0) / norm
        return curvature


class Sqrt(Potential):
    """phi(t) = sqrt(t^2 + d^2): smoothed total variation, the paper's phi2."""

    def value(self, t: Array) -> Array:
        return self.norm(t)

    def norm(self, t: Array) -> Array:
        return np.sqrt(t * t + self.d**2)

    def norm_slope(self, t: Array, norm: Array) -> Array:
        return t / norm


class Log(Potential):
    """phi(t) = |t| - d log(1 + |t| / d): the paper's phi1."""

    def value(self, t: Array) -> Array:
        return np.abs(t) - self.d * np.log1p(np.abs(t) / self.d)

    def norm(self, t: Array) -> Array:
        return np.abs(t) + self.d

    def norm_slope(self, t: Array, norm: Array) -> Array:
        return np.sign(t)


class LogCosh(Potential):
    """phi(t) = d log cosh(t / d): the paper's phi3."""

    def value(self, t: Array) -> Array:
        # log cosh u = |u| + log((1 + exp(-2|u|)) / 2), which cannot overflow.
        return np.abs(t) + self.d * np.log1p(np.expm1(-2 / self.d * np.abs(t)) / 2)

    def norm(self, t: Array) -> Array:
        ratio = np.maximum(np.abs(t) / self.d, _LEAST_RATIO)
        return self.d * ratio / np.tanh(ratio)

    def norm_slope(self, t: Array, norm: Array) -> Array:
        # n' = (1 - n phi'') / phi', with phi' = tanh(t / d) and phi'' = (1 - phi'^2) / d.
        slope = t / norm
        numerator = 1 - norm / self.d * (1 - slope * slope)
        norm_slope: Array = slope * 0  # it stays 0 near t = 0
        np.divide(numerator, slope, out=norm_slope, where=abs(slope) > _LEAST_SLOPE)
        return norm_slope


class Huber(Potential):
    """phi(t) = t^2 / (2d) up to |t| = d, and |t| - d / 2 beyond: the paper's phi4."""

    def value(self, t: Array) -> Array:
        clipped = np.minimum(np.abs(t), self.d)
        return clipped * (np.abs(t) - clipped / 2) / self.d

    def norm(self, t: Array) -> Array:
        return np.maximum(np.abs(t), self.d)

    def norm_slope(self, t: Array, norm: Array) -> Array:
        is_beyond_threshold = norm > self.d
        return np.sign(t) * is_beyond_threshold


class Quadratic(Potential):
    """phi(t) = t^2: Tikhonov's regularisation. It ignores d, and does not preserve edges."""

    greatest_slope = np.inf

    @property
    def greatest_curvature(self) -> float:
        return 2.0

    def value(self, t: Array) -> Array:
        return t * t

    def norm(self, t: Array) -> Array:
        return np.full_like(t, 0.5)

    def norm_slope(self, t: Array, norm: Array) -> Array:
        return np.zeros_like(t)


POTENTIALS: dict[PotentialName, type[Potential]] = {
    "sqrt": Sqrt,
    "log": Log,
    "logcosh": LogCosh,
    "huber": Huber,
    "quadratic": Quadratic,
}
