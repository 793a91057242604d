"""The optimisation problem that a method solves:

    minimise  fit(Kx + background - b) + penalty(x) + ridge/2 sum x^2,    optionally over x >= 0,

where b is the data, K is the blur and x is the sharp image. An `Objective` is that formula as the user's settings
describe it. A `Problem` adds the data and the blur, in scaled units. A `DataTerm` evaluates the fit and the ridge.

    fit        compares the blurred image with the data: squares, absolute values or the Poisson likelihood
    penalty    a weight times the sum of a "potential", such as a smoothed |t|, of the finite differences t = Gx
    ridge      the weight of a further, quadratic penalty on the pixels' values
    margins    the pixels of x that lie outside the region that the data cover, under a free boundary
    unknown    what a method solves for: the image, or its square root if the penalty is "on the root"
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fit import intensity_of_root
from restore_cli.kernels.stencil import Stencil
from restore_cli.kernels.vectors import combine, dot
from restore_cli.model.blur import Blur
from restore_cli.model.fit import Fit
from restore_cli.model.observation import Observation, contrast_of
from restore_cli.model.penalty import Penalty


@dataclass(frozen=True, kw_only=True)
class Objective:
    """The terms of the objective, in the units of the data, before any data or blur are known."""

    fit: type[Fit]
    penalty: Penalty
    nonneg: bool = False  # whether x >= 0 is required
    ridge: float = 0.0

    def weight_unit(self, scale: float) -> float:
        """Return what the penalty's weight must be divided by when the data are divided by `scale`.

        Each term is homogeneous, so the fit shrinks by scale^fit.degree, and the penalty by scale^penalty.degree.
        Dividing the weight by the ratio of these factors keeps the two terms in balance.
        """
        return float(np.float64(scale) ** (self.fit.degree - self.penalty.degree))


@dataclass(frozen=True, kw_only=True)
class Problem:
    """An objective with its data and blur. The data are divided by `scale`, to keep them within float32's range.

    From here on, x is the unknown. If the penalty is on the root, x is the root, and `intensity(x)` is the image.
    """

    blur: Blur
    fit: Fit
    penalty: Penalty
    nonneg: bool = False  # whether x >= 0 is required
    ridge: float = 0.0
    scale: float = 1.0
    psf_error: float = 0.0  # the PSF's relative error, as --psf-error gives it
    known_contrast: float | None = None  # if given, `contrast` returns it and does not measure the data

    @classmethod
    def of(cls, observed: Observation, blur: Blur, objective: Objective, scale: float = 0.0) -> Self:
        """Make the scaled problem. A `scale` of 0 stands for max |data - background|."""
        scale = scale or magnitude_of(observed.excess) or 1.0  # excess = data - background
        # `observed.scales` is unrelated to `scale`: it corrects the differences for voxels that are not cubes.
        differences = replace(objective.penalty.differences, scales=observed.scales)
        penalty = replace(objective.penalty, differences=differences)
        return cls(
            blur=blur,
            fit=objective.fit.of(observed, scale),
            penalty=penalty.scaled(scale, objective.weight_unit(scale)),
            nonneg=objective.nonneg,
            ridge=float(objective.ridge * scale ** (2 - objective.fit.degree)),  # the ridge term has degree 2
            scale=scale,
            psf_error=observed.psf_error,
        )

    def astype(self, dtype: DTypeLike) -> Self:
        """Return the problem in this precision. It is copied only if the precision changes."""
        return self if self.dtype == dtype else replace(self, fit=self.fit.astype(dtype))

    def with_weight(self, weight: float) -> Self:
        """Return the problem with another weight of the penalty, in the problem's scaled units."""
        return replace(self, penalty=replace(self.penalty, weight=float(weight)), known_contrast=self.contrast)

    @property
    def dtype(self) -> np.dtype[np.floating]:
        """The precision of the data, and of every array that is made for the problem."""
        return self.fit.data.dtype

    @property
    def unit(self) -> float:
        """The ratio of the objective's value for the original data to its value for the scaled data."""
        # This is scale ** degree, but a product overflows to infinity, whereas ** would raise OverflowError.
        return math.prod([self.scale] * self.fit.degree)

    @property
    def is_volume(self) -> bool:
        """Whether x has more than one slice."""
        return self.blur.grid[1] > 1  # `grid` is the shape of x: (channels, depth, rows, columns)

    @property
    def floor(self) -> float:
        """The lower bound on x."""
        return 0.0 if self.nonneg else -math.inf

    @property
    def has_constant_curvature(self) -> bool:
        """Whether the fit is quadratic in the unknown."""
        return self.fit.degree == 2 and not self.penalty.root

    @cached_property
    def stencil(self) -> Stencil:
        """The penalty's differences G on the grid of x."""
        return self.penalty.differences.stencil(self.blur.grid, self.dtype)

    @property
    def group(self) -> int:
        """The number of differences in each vector t: all of a pixel's if the penalty is isotropic, or else 1."""
        return self.penalty.group(self.stencil)

    @cached_property
    def contrast(self) -> float:
        """The typical difference between neighbouring pixels of the unknown, judged from the data."""
        if self.known_contrast:
            return self.known_contrast
        return contrast_of(self._unknown_at_data() if self.penalty.root else self.fit.data)

    @cached_property
    def stiffness(self) -> float:
        """The fit's curvature with respect to the unknown, at a typical pixel."""
        if not self.penalty.root:
            return self.fit.stiffness
        mean_intensity = float(np.maximum(self.fit.data, 0).mean())
        # The root is taken of (image + offset), where the offset keeps the root's slope finite at 0.
        return self.fit.stiffness_in_sqrt_x(mean_intensity + self.penalty.root.offset)

    def zeros(self, *count: int) -> Array:
        """Return an array of zeros with the shape of x, or a stack of `count` of them."""
        return kernels.zeros((*count, *self.blur.grid), self.dtype)

    def zeros_like_gx(self, components: int | None = None) -> Array:
        """Return zeros with the shape of Gx: (components, depth, rows, columns). `components` overrides the first."""
        return kernels.zeros((components or self.stencil.components, *self.blur.grid[1:]), self.dtype)

    def start(self) -> Array:
        """Return the usual first guess at x: the data, clipped at `floor`, with the edges repeated into the margins."""
        return kernels.edge_padded(self._unknown_at_data(), self.blur.margins)

    def intensity(self, x: Array) -> Array:
        """Return the image that the unknown x stands for. That is x itself, unless the penalty is on the root."""
        return self.penalty.root.intensity(x) if self.penalty.root else x

    def residual(self, x: Array) -> Array:
        """Return Kx - data, scaled to equalise the noise (`Fit.whitening`). It is 0 at pixels that are left out."""
        return self.fit.whiten(self.blur.apply(self.intensity(x)))

    def _unknown_at_data(self) -> Array:
        """Convert the data, clipped at `floor`, to an unknown: take their root if the penalty is on the root."""
        feasible = np.maximum(self.fit.data, self.floor)
        return self.penalty.root.of(feasible) if self.penalty.root else feasible


class DataTerm:
    """Evaluates the fit plus the ridge, and their gradient, as a function of the unknown x.

    With the image u(x), which is x itself unless the penalty is on the root, the gradient is

        du/dx * (K' slope + ridge u),

    where K' is the transpose of the blur, and `slope` is the fit's derivative at each pixel of the data.

    `measure` also updates two attributes for use in a Newton system. `curvature` is the fit's second derivative at each
    pixel of the data, and `chain` is du/dx. Each is None if it is all ones.
    """

    def __init__(self, problem: Problem, *, with_curvature: bool = True) -> None:
        self._problem = problem
        self._slope = kernels.zeros(problem.blur.shape, problem.dtype)
        self.curvature = problem.fit.new_curvature() if with_curvature else None
        self.chain = problem.zeros() if problem.penalty.root else None

    def measure(self, x: Array, gradient: Array) -> float:
        """Return the value at x, and put the gradient in `gradient`."""
        problem = self._problem
        root = problem.penalty.root
        image = x
        if root and self.chain is not None:
            image = gradient  # borrow this array, which is not needed until the adjoint below
            intensity_of_root(image, self.chain, x, math.sqrt(root.offset))  # sets image = u(x) and chain = du/dx

        blurred = problem.blur.apply(image, out=self._slope)
        value = problem.fit.measure(blurred, self.curvature)  # this overwrites the blurred image with the slope
        if not problem.ridge:
            problem.blur.adjoint(self._slope, out=gradient, weights=self.chain)
            return value

        value += problem.ridge / 2 * dot(image, image)
        # Compute u * du/dx now, because the adjoint overwrites `image` if that is the borrowed array.
        ridge_direction = x if self.chain is None else image * self.chain
        problem.blur.adjoint(self._slope, out=gradient, weights=self.chain)
        combine(gradient, ridge_direction, 1, problem.ridge)  # gradient += ridge * ridge_direction
        return value


def magnitude_of(values: Array) -> float:
    """Return the greatest magnitude among the finite values, or 0 if none is finite."""
    greatest = float(np.maximum(values.max(), -values.min()))
    if math.isfinite(greatest):
        return greatest
    return float(np.max(np.abs(values), where=np.isfinite(values), initial=0))
