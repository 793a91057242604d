"""How the blurred x is compared with the data. A fit owns the pixels' weights, and has the background taken off."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.first_order import DualStep, fit_dual_step, poisson_dual_step
from restore_cli.kernels.fit import deviance, squares
from restore_cli.kernels.vectors import dot
from restore_cli.model.observation import Observation, filled
from restore_cli.model.scaling import binned


@dataclass(frozen=True)
class Fit(ABC):
    """The sum over the pixels of weights * f(Kx - data). None stands for weights of 1.

    A pixel that is left out has a weight of 0, and a smooth guess for its datum.
    """

    degree: ClassVar[int]  # the power of the data's scale with which it grows
    is_smooth: ClassVar[bool] = True

    data: Array
    weights: Array | None = None

    @classmethod
    def of(cls, observation: Observation, scale: float) -> Self:
        """For the data divided by `scale`."""
        excess = np.divide(observation.excess, scale, dtype=np.float64, order="C")
        known, inverse_variance = np.isfinite(excess), observation.weights
        if inverse_variance is None:
            return cls(filled(excess), None if known.all() else known.astype(np.float64))
        return cls(
            filled(excess), np.where(known, inverse_variance ** (cls.degree / 2), 0).astype(np.float64, order="C")
        )

    def astype(self, dtype: DTypeLike) -> Self:
        return replace(self, **{name: kernels.copy(array, dtype) for name, array in self._arrays().items()})

    def binned(self, axes: Sequence[int]) -> Self:
        """To the weighted means of pairs of pixels along these axes."""
        fine = np.ones_like(self.data) if self.weights is None else self.weights
        weights = binned(fine, axes)
        means = {name: per_weight(binned(fine * array, axes), weights) for name, array in self._arrays().items()}
        return replace(self, **(means | {"weights": weights}))

    def _arrays(self) -> dict[str, Array]:
        return {field.name: array for field in fields(self) if (array := getattr(self, field.name)) is not None}

    @cached_property
    def count(self) -> int:
        """How many pixels are fitted."""
        return self.data.size if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def known(self) -> Array:
        """1 where a pixel is fitted, and 0 elsewhere."""
        return np.ones_like(self.data) if self.weights is None else np.sign(self.weights)

    @cached_property
    def whitening(self) -> Array | None:
        """The factors that give each pixel's residual the noise of a typical one."""
        return None if self.weights is None else self.weights ** (1 / self.degree)

    @property
    def stiffness(self) -> float:
        """The curvature at a typical pixel."""
        return 1.0

    def stiffness_by_root(self, light: float) -> float:
        """The same by the root of x, where there is this much light."""
        return 4 * light

    def new_curvature(self) -> Array | None:
        """The array in which `measure` keeps the curvature: D1 of the Newton system."""
        return self.weights

    def whiten(self, blurred: Array) -> Array:
        """Turn the blurred x into the whitened residual."""
        blurred -= self.data
        if self.whitening is not None:
            blurred *= self.whitening
        return blurred

    @abstractmethod
    def measure(self, blurred: Array, curvature: Array | None = None) -> float:
        """Turn the blurred x into the fit's slope there, and return its value."""

    @abstractmethod
    def dual_step(self, dual: Array, blurred: Array, step: DualStep) -> None:
        """Move the dual along the residual, through the proximal map of the fit's conjugate."""


class Squares(Fit):
    """f(r) = r^2 / 2."""

    degree = 2

    def measure(self, blurred: Array, curvature: Array | None = None) -> float:
        return squares(blurred, self.data, self.weights)

    def dual_step(self, dual: Array, blurred: Array, step: DualStep) -> None:
        fit_dual_step(dual, blurred, self.data, self.weights, False, step)

    def dual_value(self, dual: Array) -> float:
        """Minus the conjugate, at a feasible dual."""
        return -dot(self.data, dual) - dot(dual, per_weight(dual, self.weights)) / 2

    def excess(self, dual: Array) -> float:
        """By what the dual must be divided, if by more than 1, to be feasible."""
        return 0.0


class Absolute(Fit):
    """f(r) = |r|."""

    degree = 1
    is_smooth = False

    def measure(self, blurred: Array, curvature: Array | None = None) -> float:
        value = float(np.abs(self.whiten(blurred)).sum(dtype=np.float64))
        np.multiply(np.sign(blurred), 1 if self.weights is None else self.weights, out=blurred)
        return value

    def dual_step(self, dual: Array, blurred: Array, step: DualStep) -> None:
        fit_dual_step(dual, blurred, self.data, self.weights, True, step)

    def dual_value(self, dual: Array) -> float:
        return -dot(self.data, dual)

    def excess(self, dual: Array) -> float:
        return float(np.abs(per_weight(dual, self.weights)).max())


@dataclass(frozen=True, kw_only=True)
class Poisson(Fit):
    """f(r) = r - counts log(1 + r / counts): the likelihood of photon counts, with read noise as further photons."""

    degree = 1

    counts: Array

    @classmethod
    def of(cls, observation: Observation, scale: float) -> Self:
        plain = Squares.of(
            replace(observation, values=np.maximum(observation.values, observation.dark), inverse_variance=None), scale
        )
        pedestal = ((0 if observation.background is None else observation.background) - observation.dark) / scale
        return cls(plain.data, plain.weights, counts=np.maximum(plain.data + pedestal, 0))

    @cached_property
    def stiffness(self) -> float:
        # Where most pixels count nothing, their mean says more than their median.
        sample = self.counts.ravel()[:: 1 + self.counts.size // 5000 * 2]
        middle = float(np.mean(np.minimum(sample, np.quantile(sample, 0.9))))
        return 1 / (middle or float(self.counts.mean()) or 1.0)

    def stiffness_by_root(self, light: float) -> float:
        return 4.0

    def new_curvature(self) -> Array:
        return kernels.zeros(self.data.shape, self.data.dtype)

    def measure(self, blurred: Array, curvature: Array | None = None) -> float:
        return deviance(blurred, curvature, self.data, self.counts, self.weights)

    def dual_step(self, dual: Array, blurred: Array, step: DualStep) -> None:
        poisson_dual_step(dual, blurred, self.data, self.counts, self.weights, step)


def per_weight(values: Array, weights: Array | None) -> Array:
    """values / weights, and zero where a pixel is left out."""
    if weights is None:
        return values
    return np.divide(values, weights, out=np.zeros_like(values), where=weights > 0)
