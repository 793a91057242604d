"""The edge-preserving potentials phi(t) of Bai, Huang and Ng, each with `d` as its edge threshold."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from restore_cli.kernels import Array
from restore_cli.settings import PotentialName


@dataclass(frozen=True)
class Potential(ABC):
    """An even convex function with slope t / norm(t)."""

    d: float
    greatest_slope: ClassVar[float] = 1.0

    @property
    def greatest_curvature(self) -> float:
        return 1 / self.d

    @abstractmethod
    def value(self, t: Array) -> Array: ...

    @abstractmethod
    def norm(self, t: Array) -> Array: ...

    @abstractmethod
    def norm_slope(self, t: Array, norm: Array) -> Array: ...

    def slope(self, t: Array) -> Array:
        return t / self.norm(t)

    def curvature(self, t: Array, slope: Array | None = None) -> Array:
        """The second derivative; or, with an estimate of the slope kept apart from t, its primal-dual form."""
        norm = self.norm(t)
        bend: Array = np.maximum(1 - (t / norm if slope is None else slope) * self.norm_slope(t, norm), 0) / norm
        return bend


class Sqrt(Potential):
    def value(self, t: Array) -> Array:
        return self.norm(t)

    def norm(self, t: Array) -> Array:
        return np.sqrt(t * t + self.d**2)

    def norm_slope(self, t: Array, norm: Array) -> Array:
        return t / norm


class Log(Potential):
    def value(self, t: Array) -> Array:
        return np.abs(t) - self.d * np.log1p(np.abs(t) / self.d)

    def norm(self, t: Array) -> Array:
        return np.abs(t) + self.d

    def norm_slope(self, t: Array, norm: Array) -> Array:
        return np.sign(t)


class LogCosh(Potential):
    def value(self, t: Array) -> Array:
        return np.abs(t) + self.d * np.log1p(np.expm1(-2 / self.d * np.abs(t)) / 2)

    def norm(self, t: Array) -> Array:
        ratio = np.maximum(np.abs(t) / self.d, 1e-10)
        return self.d * ratio / np.tanh(ratio)

    def norm_slope(self, t: Array, norm: Array) -> Array:
        slope = t / norm
        rise: Array = np.divide(1 - norm / self.d * (1 - slope * slope), slope, out=slope * 0, where=abs(slope) > 1e-3)
        return rise


class Huber(Potential):
    def value(self, t: Array) -> Array:
        inner = np.minimum(np.abs(t), self.d)
        return inner * (np.abs(t) - inner / 2) / self.d

    def norm(self, t: Array) -> Array:
        return np.maximum(np.abs(t), self.d)

    def norm_slope(self, t: Array, norm: Array) -> Array:
        return np.sign(t) * (norm > self.d)


class Quadratic(Potential):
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
