"""The alternating direction method of multipliers (ADMM), with the image's boundary treated as a mask.

The problem is

    minimise over x   f(Kx) + g(Gx) + h(x) + ridge/2 |x|^2,

where K is the blur, f is the fit to the data, G takes finite differences, g is the weighted penalty, and h is 0 where
x >= 0 and infinite elsewhere (or always 0, if there is no constraint).

The splitting. x is padded to a slightly larger grid that wraps round, the "periodic grid". There the blur is a
circulant matrix C, of which K keeps the rows that have data. Three auxiliary variables are constrained to

    u = Cx,   v = Gx,   z = x,

with the multipliers y, q and p. The augmented Lagrangian weights the three constraints by sigma_fit, sigma_penalty and
sigma_floor, where "floor" stands for the bound x >= 0. The rows of C that have no data cost nothing, and nor do the
differences that reach into the padding, so their multipliers stay zero.

The updates. Moreau's identity turns the minimisations over u, v and z into proximal maps of the conjugates f*, g* and
h*, so u, v and z are never stored. ADMM is then the iteration of `primal_dual.py`:

    y      += relax (prox of sigma_fit f*     at (y + sigma_fit K ahead)      - y)
    q      += relax (prox of sigma_penalty g* at (q + sigma_penalty G ahead)  - q)
    p      += relax (min(p + sigma_floor ahead, 0)                            - p)
    change  = -inverse(M) (K'y + G'q + p + ridge x)
    ahead   = x + 2 change
    x      += relax change

    M = sigma_fit C'C + sigma_penalty G'G + (sigma_floor + ridge) I,   with periodic differences in this G'G.

`ahead` is the extrapolated x, and `relax` is the over-relaxation. M is called the "metric". It is circulant, so Fourier
transforms invert it. Because M contains the blur, a wide blur does not slow the iteration. A step costs about as much
as one K and one K'. For a PSF that varies over the image, C'C is replaced by a circulant upper bound on K'K, as in
linearised ADMM.

The three sigmas derive from one "step size" tau: sigma_penalty = 0.14 / tau, and the other two follow from
sigma_penalty. A larger tau makes M smaller, and so makes `change` longer. These terms are also used below:

    approach    the first run of steps, which brings x near the minimiser
    margins     the pixels of x outside the data's frame
    potential   the function of each difference t that the penalty sums, such as sqrt(t^2 + s^2)
    smoothing   s, the width over which the potential's corner at t = 0 is rounded
    sharpness   how sharp the potential is at t = 0: log10(mean difference between neighbouring pixels / smoothing)

Images have the axes (channel, depth, row, column). M is diagonal across the channels once they are turned into
luminance and chroma, which the code calls the opponent basis.

Source: Almeida and Figueiredo, "Deconvolving images with unknown boundaries using the alternating direction method of
multipliers", doi:10.1109/TIP.2013.2258354. The constants are heuristics, which affect the speed but not the minimiser.
"""

from typing import NamedTuple

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.first_order import DualStep, extrapolate, floor_dual_step
from restore_cli.kernels.fourier import to_blocked_layout
from restore_cli.kernels.stencil import add_differences_adjoint
from restore_cli.kernels.vectors import combine
from restore_cli.linalg.metric import CirculantMetric
from restore_cli.methods.first_order.chambolle_pock import ChambollePock
from restore_cli.methods.first_order.iteration import OnStep
from restore_cli.methods.first_order.primal_dual import PrimalDual, interpolate_step_size, relaxation_at
from restore_cli.model.differences import transform_channels
from restore_cli.model.problem import Problem

_PENALTY_SIGMA = 0.14  # sigma_penalty * tau
# For a differentiable fit whose typical curvature is c,
#     sigma_fit = _SMOOTH_FIT_SIGMA * c * (sigma_penalty / c) ** _PENALTY_EXPONENT.
_SMOOTH_FIT_SIGMA = 0.33
_PENALTY_EXPONENT = 0.2
# The next four are multiples of sigma_penalty.
_ABSOLUTE_FIT_SIGMA = 10.0  # sigma_fit for a fit by absolute values
_UNCONSTRAINED_FLOOR_SIGMA = 1e-3  # sigma_floor without the constraint, where it only keeps M invertible
_FLOOR_SIGMA = 0.2  # sigma_floor while no pixel is held at zero
_ACTIVE_FLOOR_SIGMA = 10.0  # added to sigma_floor, times the fraction of the pixels that are held at zero
# A pixel counts as held at zero if p < -_ACTIVE_MULTIPLIER * (the penalty's weight).
_ACTIVE_MULTIPLIER = 1e-3
_ACTIVE_ROW_SPACING = 4  # the pixels that are held at zero are counted in one row out of this many

# After an approach, most of the error is in the margins, which the data hardly constrain. The margins converge sooner
# with longer steps and a smaller sigma_fit.
_MARGIN_STEP_FACTOR = 1.3
_MARGIN_FIT_SCALE = 0.35

# The smaller the smoothing, the wider the range of an approach's step sizes:
#     exponent    = min(sharpness / _SHARP_DECADES, 1)
#     first size *= _SHARP_FIRST_STEP_FACTOR ** exponent
#     last size  /= _SHARP_LAST_STEP_DIVISOR ** exponent
_SHARP_DECADES = 2.5
_SHARP_FIRST_STEP_FACTOR = 2.0
_SHARP_LAST_STEP_DIVISOR = 4.6

# The sigmas and M are renewed once in this many steps, since that costs several passes over the spectrum.
_STEPS_PER_METRIC = 8


def primal_dual_for(problem: Problem) -> PrimalDual:
    """Return ADMM if a circulant matrix bounds K'K, and otherwise Chambolle and Pock's iteration."""
    return Admm(problem) if problem.blur.has_circulant_bound else ChambollePock(problem)


class _Sigmas(NamedTuple):
    """The weights of the augmented Lagrangian, which are also the step sizes of the three multipliers."""

    fit: float
    penalty: float
    floor: float


class Admm(PrimalDual):
    """ADMM on one problem, starting from the data. `problem.blur.has_circulant_bound` must be true."""

    # The settings of `PrimalDual.approach`.
    slowdown = 2.0  # the first step size divided by the last
    base_steps = 25  # the number of steps at a sharpness of 0
    steps_per_decade = 6  # the further steps for each decade of sharpness

    fit_scale = 1.0  # a further factor on sigma_fit, which a caller may set

    def __init__(self, problem: Problem) -> None:
        metric = CirculantMetric(problem.blur, problem.dtype)
        super().__init__(problem, metric.shape[1:])
        self._metric = metric
        # x is kept on the periodic grid, and the index `metric.unpadded` takes the padding off again.
        self._x = kernels.edge_padded(problem.start(), metric.padding)
        # One allocation is split into two arrays of zeros. `_floor_dual` is p.
        self._ahead, self._floor_dual = kernels.full((2, *self._x.shape), 0, problem.dtype)
        # Kx and K ahead are updated along with x and ahead, which saves a blur in each step.
        self._blurred, self._blurred_ahead = kernels.zeros((2, *problem.blur.shape), problem.dtype)
        # The eigenvalues of G'G, rearranged into the order in which the compiled FFT stores a spectrum.
        roughness = problem.penalty.differences.roughness(metric.circulant.frequencies())
        self._roughness = to_blocked_layout(roughness.astype(problem.dtype))

    @property
    def x(self) -> Array:
        """A copy of x without the padding, with negative values raised to zero if x >= 0 is required."""
        return np.maximum(self._x[self._metric.unpadded], self.problem.floor, out=self.problem.zeros())

    @property
    def penalty_dual(self) -> Array:
        """A view of the multiplier q without the padding."""
        return self._dual[self._metric.unpadded]

    def step_range(self) -> tuple[float, float]:
        """Return the first and the last step size of an approach.

        For a smoothed potential, the base class's range is widened: the smaller the smoothing, the shorter the last
        steps must be to resolve the rounded corner. An unsmoothed potential keeps the base class's range.
        """
        first_size, last_size = super().step_range()
        if not self.problem.penalty.smoothing:
            return first_size, last_size
        exponent = min(self.sharpness() / _SHARP_DECADES, 1)
        return first_size * _SHARP_FIRST_STEP_FACTOR**exponent, last_size / _SHARP_LAST_STEP_DIVISOR**exponent

    def settle(self, count: int, watch: OnStep | None = None, stride: float = 1.0) -> None:
        """Take `count` steps of one size, to remove the error that is left after the approach.

        If x has margins, most of that error lies in them. The steps are then long, and `fit_scale` is lowered. It stays
        lowered in later runs.

        A `stride` above 1 moves the margins still sooner, but leaves the rest of x less exact. That suits a warm start,
        because the Newton steps that follow are slow in the margins and quick elsewhere. `stride` multiplies the step
        size and divides `fit_scale`. It has no effect if x has no margins.
        """
        has_margins = self.problem.blur.grid != self.problem.blur.shape  # the shapes of x and of the data
        if not has_margins:
            super().settle(count, watch)
            return
        self.fit_scale = _MARGIN_FIT_SCALE / stride
        size = stride * _MARGIN_STEP_FACTOR * self.step_size()
        self.run(count, size, size, watch)

    def run(
        self, count: int, first_size: float, last_size: float, watch: OnStep | None = None, mu: float = 0.0
    ) -> None:
        """Take `count` steps, whose size changes from `first_size` towards `last_size`.

        mu > 0 replaces each bound by a logarithmic barrier of that weight, for `interior_point/centring.py`.
        """
        self.problem.blur.apply(self._x[self._metric.unpadded], out=self._blurred)
        self._ahead[...] = self._x
        self._blurred_ahead[...] = self._blurred
        for iteration in range(count):
            if iteration % _STEPS_PER_METRIC == 0:
                sigmas = self._sigmas(interpolate_step_size(first_size, last_size, iteration / count))
                gains = self._negated_inverse_metric(sigmas)
            self._step(sigmas, gains, relaxation_at(iteration, count), mu)
            if watch:
                watch(iteration + 1, count)

    def _step(self, sigmas: _Sigmas, gains: list[Array], relax: float, mu: float) -> None:
        """Apply the update equations once. `gains` are the eigenvalues of -inverse(M)."""
        problem = self.problem

        def step_with(sigma: float) -> DualStep:
            # Under a barrier, the proximal map is that of sigma (f* + mu * barrier), so mu is scaled by sigma too.
            return DualStep(sigma=sigma, barrier=sigma * mu, relax=relax)

        # Update y and q.
        problem.fit.dual_step(self.fit_dual, self._blurred_ahead, step_with(sigmas.fit))
        self.move_penalty_dual(self._ahead, step_with(sigmas.penalty))

        # Update p, and gather p + ridge x + G'q in the memory of `ahead`.
        work = self._ahead
        if problem.nonneg:
            # This kernel reads `ahead` from `work`, and then overwrites it with the new p.
            floor_dual_step(self._floor_dual, work, step_with(sigmas.floor))
        else:
            work.fill(0)
        if problem.ridge:
            combine(work, self._x, 1, problem.ridge)  # work += ridge x
        # work += G'q. The base class keeps q on the periodic grid as `_dual`, and G as `_stencil`.
        add_differences_adjoint(work, self._dual, self._stencil, 1.0)

        # Add K'y and apply -inverse(M), which turns `work` into the change of x.
        basis = self._metric.basis
        blurred_change = self._blurred_ahead  # K ahead has been used, so its memory is free
        transform_channels(basis, work, in_place=True)  # convert `work` to luminance and chroma
        # This call reads y (`fit_dual`) and `work`, and writes two arrays:
        #     work           = -inverse(M) (K'y + work)
        #     blurred_change = K work
        # It converts the channels of y and `blurred_change` itself.
        self._metric.solve(blurred=blurred_change, on_data=self.fit_dual, on_x=work, gains=gains)
        transform_channels(basis.T, work, in_place=True)  # and back to the image's channels

        # Move x and Kx. The two changes are overwritten with the new `ahead` and K ahead.
        extrapolate(self._x, work, relax)
        extrapolate(self._blurred, blurred_change, relax)

    def _sigmas(self, step_size: float) -> _Sigmas:
        """Return the three sigmas for a step size."""
        problem = self.problem
        penalty_sigma = _PENALTY_SIGMA / step_size

        if problem.fit.is_smooth:
            curvature = problem.stiffness  # of the fit, at a typical pixel
            fit_sigma = _SMOOTH_FIT_SIGMA * curvature * (penalty_sigma / curvature) ** _PENALTY_EXPONENT
        else:
            fit_sigma = _ABSOLUTE_FIT_SIGMA * penalty_sigma

        if problem.nonneg:
            sample = self._floor_dual[:, :, ::_ACTIVE_ROW_SPACING]
            active_fraction = float(np.mean(sample < -_ACTIVE_MULTIPLIER * problem.penalty.weight))
            floor_sigma = penalty_sigma * (_FLOOR_SIGMA + _ACTIVE_FLOOR_SIGMA * active_fraction)
        else:
            floor_sigma = penalty_sigma * _UNCONSTRAINED_FLOOR_SIGMA

        return _Sigmas(self.fit_scale * fit_sigma, penalty_sigma, floor_sigma)

    def _negated_inverse_metric(self, sigmas: _Sigmas) -> list[Array]:
        """Return the eigenvalues of -inverse(M) for each channel of the opponent basis."""
        # A channel's strength is the factor on its differences: 1 for luminance, and --chroma for chroma.
        channel_strengths = self.problem.penalty.differences.strengths(len(self._x)).tolist()
        gains = []
        for strength in channel_strengths:
            eigenvalues = sigmas.fit * self._metric.power  # sigma_fit C'C
            combine(eigenvalues, self._roughness, 1, sigmas.penalty * strength**2)  # adds sigma_penalty G'G
            eigenvalues += sigmas.floor + self.problem.ridge
            gains.append(np.divide(-1, eigenvalues, out=eigenvalues))
        return gains
