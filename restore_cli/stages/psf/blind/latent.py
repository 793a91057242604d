"""The two halves of blind deconvolution: a sharp picture for a kernel, and a kernel for a sharp picture.

Here a kernel is correlated with the picture: y[i] = sum of kernel[t] x[i + t]. x lies on a larger grid that wraps
round, and what lies beyond the frame is unknown.
"""

import math

import numpy as np

from restore_cli import kernels
from restore_cli.kernels import Array
from restore_cli.kernels.fourier import blocked
from restore_cli.kernels.smooth_norm import add_faint_edges
from restore_cli.kernels.stencil import Curvature, add_curvature, differences
from restore_cli.kernels.vectors import dot, multiply
from restore_cli.linalg.cg import ConjugateGradient
from restore_cli.linalg.fista import fista
from restore_cli.linalg.krylov import Stop
from restore_cli.model.circulant import Circulant, Spectrum, fast_length
from restore_cli.model.differences import Differences

_COUPLING_GROWTH, _LAST_COUPLING = 2.5, 10
_FIRST_VARIANCE, _PICTURE_STEPS, _KERNEL_STEPS = 1e-4, Stop(1e-9, 6), 30
_TINY = 1e-12

# On a page, pixels near the paper's level are drawn to it: with this coupling, and at this price for a pixel of ink,
# both relative to those of an edge. Chosen by trial on a simulated page.
_PAPER_COUPLING = 2.0
_INK_PRICE = 0.3


class Latent:
    """The sharp picture behind `image`, in which `known` marks the pixels to fit. `edges` are its differences.

    If the image is a page, `paper` is its level. Ink is then taken to be sparse too, as in Pan, Hu, Su and Yang,
    "Deblurring Text Images via L0-Regularized Intensity and Gradient Prior".
    """

    def __init__(self, image: Array, known: Array, kernel: Array, paper: float | None = None) -> None:
        self._paper = paper
        sides = [fast_length(side + taps + 3) for side, taps in zip(image.shape, kernel.shape, strict=True)]
        self._grid, self.kernel_shape = (1, *sides), kernel.shape
        margins = [(k // 2, n - m - k // 2) for m, k, n in zip(image.shape, kernel.shape, sides, strict=True)]
        self._start = kernels.continued(image.astype(np.float32), margins)[None, None]
        self._data, self._known = (kernels.copy(plane[None], np.float32) for plane in (image, known))
        self._data_edges = kernels.copy(np.array([np.diff(image, axis=0)[:, :-1], np.diff(image)[:-1]]), np.float32)
        self._known_edges = self._known[:, 1:, :-1] * self._known[:, :-1, 1:] * self._known[:, :-1, :-1]
        self._blurred, self.edges = np.empty_like(self._data), kernels.zeros((2, *self._grid), np.float32)
        self._spare, self._stencil = Spectrum(self._grid, np.float32), Differences().stencil((1, *self._grid), "f4")
        self._cg, self._variance = ConjugateGradient(self._start), np.full_like(self._start, _FIRST_VARIANCE)
        self.use(kernel)
        self._roughness = blocked(Differences().roughness(self._blur.frequencies()).astype(np.float32)) + _TINY

    def use(self, kernel: Array) -> None:
        self._kernel, self._blur = kernel, Circulant(kernel[None], (0, 0, 0), self._grid, np.float32)
        self._power = self._blur.power()

    def find_edges(self, price: float) -> None:
        """Each pixel with an edge costs `price`: Xu, Zheng and Jia's L0 prior, by half-quadratic splitting."""
        x, edges, coupling = self._start.copy(), self.edges, 2 * price
        self._blur(self._blurred, x[0])
        residual, change, weighted = self._data - self._blurred, np.empty_like(x), np.empty_like(self._data)
        while coupling < _LAST_COUPLING:
            change.fill(0)
            add_faint_edges(change, x, self._stencil, price / coupling, -coupling)
            multiply(weighted, residual, self._known)
            stiffness = self._power + coupling * self._roughness
            if self._paper is not None:
                ink = self._paper - x
                change += _PAPER_COUPLING * coupling * np.where(ink < math.sqrt(_INK_PRICE * price / coupling), ink, 0)
                stiffness += _PAPER_COUPLING * coupling
            gains = 1 / stiffness
            self._blur.solve(self._blurred, weighted, change[0], gains, self._spare)
            x += change
            residual -= self._blurred
            coupling *= _COUPLING_GROWTH
        differences(edges, x, self._stencil)
        self._x = x

    def find_detail(self, noise: float) -> float:
        """One variational step under a logarithmic prior (Babacan, Molina, Do and Katsaggelos), from the last x.

        Returns the sum of the edges' variances, which is the kernel's ridge.
        """
        stiffness = noise**2 / ((self.edges**2).mean(axis=0, keepdims=True) + self._variance)
        self._variance = noise**2 / (float(np.sum(self._kernel**2)) + 4 * stiffness)
        gains = 1 / (self._power + math.exp(np.log(stiffness[..., ::4, ::4]).mean()) * self._roughness)

        def system(out: Array, vector: Array) -> float:
            self._blur(self._blurred, vector[0], self._known)
            self._blur(out[0], self._blurred, transposed=True)
            return add_curvature(out, vector, Curvature(stiffness), None, self._stencil)

        def preconditioner(out: Array, vector: Array) -> float:
            return dot(self._blur.filtered(vector, gains, out), vector)

        pull = np.empty_like(self._x)
        self._blur(pull[0], self._data * self._known, transposed=True)
        self._cg.solve(system, preconditioner, pull, self._x, _PICTURE_STEPS, resume=True)
        differences(self.edges, self._x, self._stencil)
        return 2 * float(self._variance.sum())

    def quadratic(self) -> tuple[Array, Array]:
        """The slope of the edges' misfit by the kernel; and their autocorrelation, which stands in for its bend."""
        rows, cols = self.kernel_shape
        residual = np.empty_like(self._data_edges)
        slope, overlaps = np.zeros((2, 1, 2 * rows - 1, 2 * cols - 1), np.float32)
        for misses, data, edges in zip(residual[:, None], self._data_edges, self.edges, strict=True):
            self._blur(misses, edges)
            misses[...] = (misses - data) * self._known_edges
            by_edges = Circulant(edges, (0, 1 - rows, 1 - cols), self._grid, np.float32)
            for total, source in ((slope, misses), (overlaps, edges)):
                by_edges(part := np.empty_like(total), source)
                total += part
        return np.flip(slope[:, :rows, :cols]), overlaps

    def best_kernel(self, ridge: float, *, support: Array | float = 1.0) -> Array:
        """By non-negative least squares on the edges."""
        (slope, overlaps), (rows, cols) = self.quadratic(), self.kernel_shape
        normal = Circulant(overlaps, (0, 1 - rows, 1 - cols), (1, *map(fast_length, overlaps.shape[1:])), np.float32)

        step = np.asarray(support / (math.sqrt(normal.power().max()) + ridge + _TINY), np.float32)
        start = kernels.copy(self._kernel[None] * support, np.float32)

        def descent(kernel: Array) -> Array:
            normal(bend := np.empty_like(start), kernel - start)
            return step * (slope + bend + ridge * kernel)

        kernel = fista(start, descent, 0, _KERNEL_STEPS)
        return kernel[0].astype(np.float64) / kernel.sum() if kernel.any() else self._kernel
