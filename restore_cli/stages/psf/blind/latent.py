"""The two alternating steps of blind deconvolution: a sharp image for a kernel, and a kernel for a sharp image.

    image step     minimise over x        |M (k * x - y)|^2  +  penalty |G x|_0
    kernel step    minimise over k >= 0   |M (k * G x - G y)|^2  +  ridge |k|^2

    y   the blurred image, as (rows, columns)
    M   1 at the pixels of y that are known, and 0 elsewhere
    x   the latent sharp image
    k   the kernel
    G   the differences between neighbouring pixels, down and across; G x are called the edges

|G x|_0 is the number of pixels at which G x is not 0. This L0 prior keeps only the strong edges, which show the kernel
best. Source: Xu, Zheng and Jia, "Unnatural L0 Sparse Representation for Natural Image Deblurring" (2013),
doi:10.1109/CVPR.2013.147.

Here * is a correlation: (k * x)[i] = sum over t of k[t] x[i + t]. Callers therefore flip their kernels. x lies on a
periodic grid that is larger than y, and its values beyond y's frame are unknowns too. The operators need axes for the
channel and the depth, so x has the shape (1, 1, rows, columns). A prime, as in G', is a transpose.

A constant with no stated source is a heuristic.
"""

import math
from typing import NamedTuple

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fourier import to_blocked_layout
from restore_cli.kernels.smooth_norm import add_faint_edges
from restore_cli.kernels.stencil import Curvature, add_curvature, differences
from restore_cli.kernels.vectors import dot, multiply
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.fista import fista
from restore_cli.linalg.krylov import Stop
from restore_cli.model.circulant import Circulant, Spectrum, fast_length
from restore_cli.model.differences import Differences

_SPARE_PIXELS = 3  # the periodic grid is at least this much longer than the image and the kernel together

# The image step draws faint edges towards zero by a quadratic term, whose weight is called the coupling. The coupling
# starts at twice the penalty, and grows by this factor in each round, up to this limit.
_COUPLING_GROWTH = 2.5
_LAST_COUPLING = 10

_STARTING_VARIANCE = 1e-4  # the posterior variance at each pixel, before the first call of `find_detail`
_DETAIL_STOP = Stop(1e-9, 6)  # the tolerance and the most iterations of the conjugate gradients in `find_detail`
_KERNEL_STEP_ITERATIONS = 30  # of FISTA
_TINY = 1e-12  # prevents a division by zero

# On a page of print, pixels near the paper's level are drawn to that level. Chosen by trial on a simulated page.
_PAPER_COUPLING = 2.0  # the weight of that pull, as a multiple of the coupling
_INK_PENALTY = 0.3  # the penalty on a pixel of ink, as a multiple of the penalty on a pixel with an edge


class Quadratic(NamedTuple):
    """The gradient and Hessian of |M (k * G x - G y)|^2 / 2, at the present kernel k of r x c pixels."""

    gradient: Array  # of the shape (1, r, c)
    # The edges' autocorrelation, as (1, 2r - 1, 2c - 1). Correlating with it applies the Hessian, if M is ignored.
    autocorrelation: Array


class Latent:
    """The latent sharp image behind a blurred `image`, in which `known` is 1 at the pixels to fit.

    If the image is a page of print, `paper` is the paper's level. Ink is then taken to be sparse too, as in Pan, Hu, Su
    and Yang, "Deblurring Text Images via L0-Regularized Intensity and Gradient Prior" (2014),
    doi:10.1109/CVPR.2014.371.
    """

    def __init__(self, image: Array, known: Array, kernel: Array, paper: float | None = None) -> None:
        self.kernel_shape = kernel.shape
        self._paper = paper

        sides = []
        margins = []
        for image_side, kernel_side in zip(image.shape, kernel.shape, strict=True):
            side = fast_length(image_side + kernel_side + _SPARE_PIXELS)
            sides.append(side)
            margins.append((kernel_side // 2, side - image_side - kernel_side // 2))
        self._grid = (1, *sides)
        # x starts as the blurred image, padded to the grid by repeating its border. (`kernels` is the compiled code.)
        self._start = kernels.edge_padded(image.astype(np.float32), margins)[None, None]

        self._data = kernels.copy(image[None], np.float32)
        self._known = kernels.copy(known[None], np.float32)
        self._data_edges = kernels.copy(np.array([np.diff(image, axis=0)[:, :-1], np.diff(image)[:-1]]), np.float32)
        # An edge is known if the pixel and its neighbours below and to the right all are.
        self._known_edges = self._known[:, 1:, :-1] * self._known[:, :-1, 1:] * self._known[:, :-1, :-1]

        self._edges = kernels.zeros((2, *self._grid), np.float32)
        self._variance = np.full_like(self._start, _STARTING_VARIANCE)
        self._blurred = np.empty_like(self._data)
        self._spare_spectrum = Spectrum(self._grid, np.float32)
        self._stencil = Differences().stencil((1, *self._grid), "f4")  # G, in single precision
        self._cg = ConjugateGradient(self._start)

        self.set_kernel(kernel)
        # The eigenvalues of G'G. `to_blocked_layout` only rearranges them, into the layout that the Fourier transforms
        # use.
        self._roughness = (
            to_blocked_layout(Differences().roughness(self._blur.frequencies()).astype(np.float32)) + _TINY
        )

    def set_kernel(self, kernel: Array) -> None:
        """Use this kernel from now on. Its shape must be `kernel_shape`."""
        self._kernel = kernel
        self._blur = Circulant(kernel[None], lags=(0, 0, 0), shape=self._grid, dtype=np.float32)
        self._blur_power = self._blur.power()  # the squared magnitude of the kernel's transfer function

    def find_edges(self, penalty: float) -> None:
        """Take the image step, with this penalty on each pixel that has an edge. x starts afresh as the blurred image.

        The method is half-quadratic splitting. Each round marks the edges whose square is below penalty / coupling,
        and draws them towards zero by one Newton step. The Hessian is taken as if M were 1 everywhere, so that Fourier
        transforms can invert it.
        """
        x = self._start.copy()
        self._blur(self._blurred, x[0])  # here and below, an operator writes into its first argument
        residual = self._data - self._blurred
        step = np.empty_like(x)
        known_residual = np.empty_like(self._data)

        coupling = 2 * penalty
        while coupling < _LAST_COUPLING:
            # `step` first holds the prior's part of the right-hand side. `solve` overwrites it with the Newton step,
            # and `_blurred` with the blur of that step.
            step.fill(0)
            # This adds -coupling G' e, where e is G x at the marked edges and 0 elsewhere.
            add_faint_edges(step, x, self._stencil, penalty / coupling, -coupling)
            multiply(known_residual, residual, self._known)
            eigenvalues = self._blur_power + coupling * self._roughness
            if self._paper is not None:  # draw the pixels that are nearly as bright as the paper to its level
                darkness = self._paper - x
                is_paper = darkness < math.sqrt(_INK_PENALTY * penalty / coupling)
                step += _PAPER_COUPLING * coupling * np.where(is_paper, darkness, 0)
                eigenvalues += _PAPER_COUPLING * coupling
            self._blur.solve(self._blurred, known_residual, step[0], 1 / eigenvalues, self._spare_spectrum)
            x += step
            residual -= self._blurred
            coupling *= _COUPLING_GROWTH
        differences(self._edges, x, self._stencil)
        self._x = x

    def find_detail(self, noise: float) -> float:
        """Take an image step that keeps faint detail too, and return the ridge for the next kernel step.

        This is one step of variational Bayes under a logarithmic prior, after Babacan, Molina, Do and Katsaggelos,
        "Bayesian Blind Deconvolution with General Sparse Image Priors" (2012). It continues from the last x, so
        `find_edges` must have been called. `noise` is the standard deviation of a pixel's noise. The ridge is the sum
        of the edges' posterior variances.
        """
        # An edge's weight in the prior is noise^2 / (its expected square), so faint edges are smoothed most.
        edge_weights = noise**2 / ((self._edges**2).mean(axis=0, keepdims=True) + self._variance)
        # The variance is approximated by noise^2 / (the diagonal of `system`). Each pixel lies in four differences.
        self._variance = noise**2 / (float(np.sum(self._kernel**2)) + 4 * edge_weights)
        typical_weight = math.exp(np.log(edge_weights[..., ::4, ::4]).mean())  # a sample's geometric mean
        inverse_eigenvalues = 1 / (self._blur_power + typical_weight * self._roughness)

        def system(out: Array, vector: Array) -> float:
            """Apply K' M K + G' diag(edge_weights) G, where K is the blur. Return the inner product <vector, out>."""
            self._blur(self._blurred, vector[0], self._known)
            self._blur(out[0], self._blurred, transposed=True)
            return add_curvature(out, vector, Curvature(edge_weights), None, self._stencil)

        def preconditioner(out: Array, vector: Array) -> float:
            """Apply that system's inverse as if M were 1 and the weights were all alike."""
            return dot(self._blur.filtered(vector, inverse_eigenvalues, out), vector)

        right_side = np.empty_like(self._x)
        self._blur(right_side[0], self._data * self._known, transposed=True)
        self._cg.solve(system, preconditioner, right_side, self._x, _DETAIL_STOP, resume=True)
        differences(self._edges, self._x, self._stencil)
        return 2 * float(self._variance.sum())  # each pixel has two edges, down and across

    def quadratic(self) -> Quadratic:
        """Return the kernel step's gradient and Hessian for the present edges, summed over the two directions."""
        rows, columns = self.kernel_shape
        residuals = np.empty_like(self._data_edges)
        gradient, autocorrelation = np.zeros((2, 1, 2 * rows - 1, 2 * columns - 1), np.float32)
        for residual, data_edges, edges in zip(residuals[:, None], self._data_edges, self._edges, strict=True):
            self._blur(residual, edges)
            residual[...] = (residual - data_edges) * self._known_edges
            correlate_with_edges = Circulant(edges, (0, 1 - rows, 1 - columns), self._grid, np.float32)
            for total, source in ((gradient, residual), (autocorrelation, edges)):
                correlation = np.empty_like(total)
                correlate_with_edges(correlation, source)
                total += correlation
        # Row i of a correlation holds the shift (rows - 1 - i), and likewise for columns. The kernel's rows are the
        # shifts 0 to rows - 1, so the kernel's gradient is the top left rows x columns of the array, reversed.
        return Quadratic(np.flip(gradient[:, :rows, :columns]), autocorrelation)

    def best_kernel(self, ridge: float, *, support: Array | float = 1.0) -> Array:
        """Take the kernel step, and return a kernel of sum 1 that is zero wherever `support` is zero.

        If the fit is zero everywhere, the present kernel is returned instead.
        """
        gradient, autocorrelation = self.quadratic()
        rows, columns = self.kernel_shape
        grid = (1, *map(fast_length, autocorrelation.shape[1:]))
        hessian = Circulant(autocorrelation, (0, 1 - rows, 1 - columns), grid, np.float32)

        largest_eigenvalue = math.sqrt(hessian.power().max())  # `power` has the squares of the eigenvalues
        # Outside the support, the kernel starts at 0 and has a step length of 0.
        step_lengths = np.asarray(support / (largest_eigenvalue + ridge + _TINY), np.float32)
        start = kernels.copy(self._kernel[None] * support, np.float32)

        def descent(kernel: Array) -> Array:
            """Return the step lengths times the objective's gradient at this kernel."""
            gradient_change = np.empty_like(start)
            hessian(gradient_change, kernel - start)
            return step_lengths * (gradient + gradient_change + ridge * kernel)

        kernel = fista(start, descent, floor=0, steps=_KERNEL_STEP_ITERATIONS)
        if not kernel.any():
            return self._kernel
        return np.asarray(kernel[0].astype(np.float64) / kernel.sum())
