"""The fit, or data term: the part of the objective that compares the blurred image Kx with the data.

    fit = sum over the pixels of weights * f(r),    r = Kx - data.

    Squares     f(r) = r^2 / 2                             Gaussian noise
    Absolute    f(r) = |r|                                 outliers
    Poisson     f(r) = r - counts log(1 + r / counts)      photon noise

K is the blur, and x is the sharp image. The background has already been subtracted from `data`, whereas `counts` is
the whole photon signal, background included. Each pixel has a weight, which is 0 if the pixel is left out, and smaller
the noisier the pixel is. All the arrays have the data's shape.

The primal-dual methods also use the convex conjugate F* of the fit F. Its argument, the dual variable y, has a value
for each pixel, and at the optimum it is the fit's slope: weights * f'(r).
"""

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
from restore_cli.model.observation import Observation, inpainted
from restore_cli.model.scaling import binned

# The typical photon count is a winsorised mean of a sample. Both numbers are heuristics.
_SUBSAMPLING_THRESHOLD = 5000  # pixels; from an image of this size or more, about 2,500 pixels are sampled
_COUNT_QUANTILE = 0.9  # brighter pixels count as if they were at this quantile


@dataclass(frozen=True)
class Fit(ABC):
    """The data term: the sum over the pixels of weights * f(Kx - data).

    A pixel that is left out of the fit has a weight of 0, and its datum is filled in from its neighbours.
    """

    degree: ClassVar[int]  # the power p such that scaling the data and x by s scales the fit by s^p
    is_smooth: ClassVar[bool] = True  # whether f is differentiable

    data: Array
    weights: Array | None = None  # None stands for a weight of 1 everywhere

    @classmethod
    def of(cls, observation: Observation, scale: float) -> Self:
        """Make the fit to an observation's values, less their background and divided by `scale`."""
        data = np.divide(observation.excess, scale, dtype=np.float64, order="C")  # excess = values - background
        is_known = np.isfinite(data)
        inverse_variance = observation.weights  # 1 at a pixel with typical noise
        if inverse_variance is None:
            return cls(inpainted(data), weights=None if is_known.all() else is_known.astype(np.float64))
        # A squared residual is divided by the variance, and an absolute one by the standard deviation.
        weights = np.where(is_known, inverse_variance ** (cls.degree / 2), 0).astype(np.float64, order="C")
        return cls(inpainted(data), weights)

    def astype(self, dtype: DTypeLike) -> Self:
        """Return a copy of the fit in another precision."""
        return replace(self, **{name: kernels.copy(array, dtype) for name, array in self._arrays().items()})

    def binned(self, axes: Sequence[int]) -> Self:
        """Return the fit to the weighted means of pairs of pixels along these axes."""
        fine_weights = np.ones_like(self.data) if self.weights is None else self.weights
        coarse_weights = binned(fine_weights, axes)
        coarse = {}
        for name, array in self._arrays().items():
            coarse[name] = per_weight(binned(fine_weights * array, axes), coarse_weights)
        coarse["weights"] = coarse_weights  # the weights themselves get a plain mean, not a weighted one
        return replace(self, **coarse)

    def _arrays(self) -> dict[str, Array]:
        """Return the fields that are not None, by name. They include those of a subclass."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: array for name, array in values.items() if array is not None}

    @cached_property
    def count(self) -> int:
        """The number of pixels that are fitted."""
        return self.data.size if self.weights is None else int(np.count_nonzero(self.weights))

    @property
    def known(self) -> Array:
        """An image that is 1 where a pixel is fitted, and 0 elsewhere."""
        return np.ones_like(self.data) if self.weights is None else np.sign(self.weights)

    @cached_property
    def whitening(self) -> Array | None:
        """The factors weights^(1 / degree), which even out the noise of the residuals, or None if all are 1.

        For `Squares` and `Absolute`, they are 1 / the standard deviation, relative to a typical pixel. For `Poisson`,
        they are the weights themselves. Those do not include the photon noise, so bright pixels stay noisier.
        """
        return None if self.weights is None else self.weights ** (1 / self.degree)

    @property
    def stiffness(self) -> float:
        """The curvature f'' at a typical pixel, or a nominal 1 if f is not smooth.

        Step sizes and preconditioners are scaled by it.
        """
        return 1.0

    def stiffness_in_sqrt_x(self, intensity: float) -> float:
        """Return the typical curvature with respect to v = sqrt(x), which is (dx/dv)^2 f'', at this intensity x.

        A solver's unknown is v if the penalty acts on the image's square root, as --penalty root-hessian does.
        """
        return 4 * intensity  # (dx/dv)^2 = 4 x and f'' = 1

    def new_curvature(self) -> Array | None:
        """Return an array to hold the curvature weights * f'', which `measure` keeps up to date. None stands for ones.

        The fit's Hessian is K' diag(curvature) K, where K' is the transpose of K. For squares, f'' = 1, so the array
        is the weights themselves.
        """
        return self.weights

    def whiten(self, blurred: Array) -> Array:
        """Overwrite `blurred`, which holds Kx, with the whitened residual, and return it."""
        blurred -= self.data
        if self.whitening is not None:
            blurred *= self.whitening
        return blurred

    @abstractmethod
    def measure(self, blurred: Array, curvature: Array | None = None) -> float:
        """Overwrite `blurred`, which holds Kx, with the slope weights * f'(r), and return the fit's value.

        `curvature`, an array from `new_curvature`, is updated too if it depends on x.
        """

    @abstractmethod
    def dual_step(self, dual: Array, blurred: Array, step: DualStep) -> None:
        """Update the dual y in place: take a step along `blurred` - data, and apply the proximal map of F*."""


class Squares(Fit):
    """Least squares: f(r) = r^2 / 2."""

    degree = 2

    def measure(self, blurred: Array, curvature: Array | None = None) -> float:
        return squares(blurred, self.data, self.weights)

    def dual_step(self, dual: Array, blurred: Array, step: DualStep) -> None:
        is_absolute = False  # the compiled kernel takes no keywords
        fit_dual_step(dual, blurred, self.data, self.weights, is_absolute, step)

    def dual_value(self, dual: Array) -> float:
        """Return -F*(y), the fit's part of the dual objective."""
        return -dot(self.data, dual) - dot(dual, per_weight(dual, self.weights)) / 2

    def infeasibility(self, dual: Array) -> float:
        """Return 0, because every dual y is feasible for squares. Compare `Absolute.infeasibility`."""
        return 0.0


class Absolute(Fit):
    """Least absolute deviation: f(r) = |r|."""

    degree = 1
    is_smooth = False

    def measure(self, blurred: Array, curvature: Array | None = None) -> float:
        weighted_residual = self.whiten(blurred)  # weights * r, which overwrites `blurred`
        value = float(np.abs(weighted_residual).sum(dtype=np.float64))
        np.multiply(np.sign(weighted_residual), 1 if self.weights is None else self.weights, out=blurred)
        return value

    def dual_step(self, dual: Array, blurred: Array, step: DualStep) -> None:
        is_absolute = True  # the compiled kernel takes no keywords
        fit_dual_step(dual, blurred, self.data, self.weights, is_absolute, step)

    def dual_value(self, dual: Array) -> float:
        """Return -F*(y), the fit's part of the dual objective, for a feasible y: one with |y| <= weights."""
        return -dot(self.data, dual)

    def infeasibility(self, dual: Array) -> float:
        """Return how far the dual y is from being feasible, as the greatest ratio |y| / weights.

        If the ratio exceeds 1, dividing y by it makes y feasible.
        """
        return float(np.abs(per_weight(dual, self.weights)).max())


@dataclass(frozen=True, kw_only=True)
class Poisson(Fit):
    """The negative log-likelihood of photon counts, less its minimum: f(r) = r - counts log(1 + r / counts).

    This is the shifted Poisson model: read noise is imitated by adding a constant to every count. Thus
    counts = value - dark, where dark = the camera's offset - read_noise^2 / gain.
    """

    degree = 1

    counts: Array  # each pixel's value minus `dark`, with the background included, in the units of `data`

    @classmethod
    def of(cls, observation: Observation, scale: float) -> Self:
        # Clip negative counts to zero. Drop the camera's variances too, because the likelihood already models them.
        # The weights then only mask the pixels that are left out, and allow for any error in the PSF.
        counted = replace(observation, values=np.maximum(observation.values, observation.dark), inverse_variance=None)
        squares_fit = Squares.of(counted, scale)  # only for its data and weights
        background = 0 if observation.background is None else observation.background
        background_counts = (background - observation.dark) / scale
        counts = np.maximum(squares_fit.data + background_counts, 0)
        return cls(squares_fit.data, squares_fit.weights, counts=counts)

    @cached_property
    def stiffness(self) -> float:
        """The curvature f''(0) = 1 / counts at a typical pixel.

        The typical count is a mean and not a median, because the median is 0 if most pixels count no photons.
        """
        # The stride is odd, because an even one could sample the same few columns in every row.
        stride = 2 * (self.counts.size // _SUBSAMPLING_THRESHOLD) + 1
        sample = self.counts.ravel()[::stride]
        winsorised_mean = float(np.mean(np.minimum(sample, np.quantile(sample, _COUNT_QUANTILE))))
        # If the sample is all zeros, fall back on the whole image, and for a black image on 1.
        typical_count = winsorised_mean or float(self.counts.mean()) or 1.0
        return 1 / typical_count

    def stiffness_in_sqrt_x(self, intensity: float) -> float:
        return 4.0  # (dx/dv)^2 = 4 x and f'' = 1 / x, so the intensity cancels

    def new_curvature(self) -> Array:
        return kernels.zeros(self.data.shape, self.data.dtype)

    def measure(self, blurred: Array, curvature: Array | None = None) -> float:
        return deviance(blurred, curvature, self.data, self.counts, self.weights)

    def dual_step(self, dual: Array, blurred: Array, step: DualStep) -> None:
        poisson_dual_step(dual, blurred, self.data, self.counts, self.weights, step)


def per_weight(values: Array, weights: Array | None) -> Array:
    """Return values / weights, with zero where the weight is zero. None stands for weights of 1."""
    if weights is None:
        return values
    return np.divide(values, weights, out=np.zeros_like(values), where=weights > 0)
