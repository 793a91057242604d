"""A camera that rolls while it shakes blurs each part of the frame differently.

As in Whyte, Sivic, Zisserman and Ponce, "Non-uniform Deblurring for Shaken Images", the unknown is the time spent in
each pose: a kernel of shifts for each angle. Every part of the frame has their sum, each moved as its angle moves that
part. The search starts from the one kernel under a steady turn, and all the parts share its unknowns.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from restore_cli.kernels import Array, thread_count
from restore_cli.linalg.fista import fista
from restore_cli.model.psf.figures import covariance, length_of
from restore_cli.stages.psf.blind.criterion import View
from restore_cli.stages.psf.blind.free_kernel import enlarged, sharpened
from restore_cli.stages.psf.blind.latent import Latent
from restore_cli.stages.psf.blind.pyramid import Pyramid, shrunk

_PARTS, _PART_SIDE, _LONGEST = 5, 96, 20  # along a side; and in the pixels of the search, a part and the kernel
_ANGLES, _ROOM = 4, 3  # to each side, in steps that move the frame's corner by `_TURN` pixels
_TURN, _RIDGE, _FAINTEST, _STEPS = 1.4, 0.3, 0.03, 80
_PRICES = np.repeat((2e-3, 1.5e-3, 1e-3, 7e-4, 5e-4, 4e-4), (2, 2, 3, 2, 2, 3)).tolist()  # of an edge, by round
_FIRST_TURNS = (-2.5, 2.5)


class Rotation:
    """`gain` is the criterion's for the edges of the parts, each under its own kernel."""

    def __init__(self, picture: Pyramid, kernel: Array) -> None:
        self._zoom = zoom = max(1.0, length_of(kernel) / _LONGEST)
        self._middle, self._angle = np.array(picture.shape) / 2, _TURN / math.hypot(*np.array(picture.shape) / 2)
        self._parts = picture.parts(zoom, _PARTS, _PART_SIDE)
        self._views = [View(image, known, picture.noise / zoom) for image, known, _ in self._parts]
        self._start = np.pad(np.flip(self._shrunk(kernel)), _ROOM + math.ceil(_ANGLES * _TURN))
        self._sides = [fft.next_fast_len(2 * side - 1, True) for side in self._start.shape]
        self._moves = self._shifts([place for _, _, place in self._parts])
        gains = {turn: self._gain(self._even_turn(turn)) for turn in _FIRST_TURNS}
        self._poses, self.gain = self._even_turn(max(gains, key=gains.__getitem__)), max(gains.values())

    def search(self) -> None:
        latents = [Latent(image, known, self._start) for image, known, _ in self._parts]
        with ThreadPoolExecutor(thread_count()) as pool:
            for price in _PRICES:
                kernels = self._kernels(self._moves, self._poses)
                self._fit(kernels, list(pool.map(_quadratic, latents, kernels, [price] * len(kernels))))
        self.gain = self._gain(self._poses)

    def lead_over(self, kernel: Array) -> float:
        """How much better it explains the parts than this one kernel does."""
        return self.gain - float(np.mean([view.gain(self._shrunk(kernel), 1) for view in self._views]))

    def _gain(self, poses: Array) -> float:
        pairs = zip(self._views, self._kernels(self._moves, poses), strict=True)
        return float(np.mean([view.gain(np.flip(kernel), 1) for view, kernel in pairs]))

    def _shrunk(self, kernel: Array) -> Array:
        return kernel if self._zoom == 1 else shrunk(np.pad(kernel, math.ceil(self._zoom)), self._zoom)

    def _even_turn(self, turn: float) -> Array:
        """The poses of a camera that turns steadily along its trail, by this many angles to each side."""
        start, way = self._start, np.linalg.eigh(covariance(self._start))[1][:, -1]
        along = (np.moveaxis(np.indices(start.shape), 0, 2) - ndimage.center_of_mass(start)) @ way
        angles = (turn * along / (length_of(start) / 2 + 1e-9)).clip(-_ANGLES, _ANGLES)
        shares = np.maximum(1 - np.abs(angles - np.arange(-_ANGLES, _ANGLES + 1)[:, None, None]), 0)
        return np.asarray(shares * start / start.sum(), np.float32)

    @property
    def turn(self) -> float:
        """How far the frame's corner moves by it, in the search's pixels: the root mean square."""
        times, angles = self._poses.sum(axis=(1, 2)), _TURN * np.arange(len(self._poses))
        return math.sqrt(np.cov(angles, aweights=times, ddof=0))

    def at(self, places: Array) -> list[Array]:
        """The kernels at these rows and columns, in the picture's pixels, each about its centroid."""
        kernels = []
        for kernel in self._kernels(self._shifts(places, centred=True), self._poses):
            kernel = sharpened(np.flip(kernel))
            kernels.append(kernel if self._zoom == 1 else enlarged(kernel, self._zoom))
        off = np.rint(ndimage.center_of_mass(np.mean(kernels, axis=0))).astype(int) - np.array(kernels[0].shape) // 2
        return [np.pad(kernel, np.c_[np.maximum(-2 * off, 0), np.maximum(2 * off, 0)]) for kernel in kernels]

    def _shifts(self, places: Any, *, centred: bool = False) -> NDArray[np.complex64]:
        """By place and angle, the transfer function of its move, which is interpolated linearly."""
        angles = self._angle * np.arange(-_ANGLES, _ANGLES + 1)
        angles -= np.average(angles, weights=self._poses.sum(axis=(1, 2))) if centred else 0
        down, across = (np.array(places) - self._middle).T
        lines = []
        for moves, waves in ((across, fft.fftfreq(self._sides[0])), (-down, fft.rfftfreq(self._sides[1]))):
            whole, part = np.divmod(np.outer(moves, angles)[..., None], 1)
            lines.append(np.exp(-2j * np.pi * waves * whole) * (1 - part + part * np.exp(-2j * np.pi * waves)))
        return np.asarray(lines[0][..., None] * lines[1][..., None, :], np.complex64)

    def _kernels(self, moves: NDArray[np.complex64], poses: Array) -> Array:
        kernels = self._back(np.einsum("payx,ayx->pyx", moves, fft.rfft2(poses, self._sides))).astype(float)
        kernels[kernels < 1e-5 * kernels.max()] = 0
        kernels /= kernels.sum(axis=(1, 2), keepdims=True)
        return kernels

    def _fit(self, kernels: Array, quadratics: list[tuple[Array, Array]]) -> None:
        """Non-negative least squares on all the parts' edges."""
        slopes, overlaps = (np.array(each)[:, 0] for each in zip(*quadratics, strict=True))
        wrapped = np.pad(
            overlaps, [(0, 0), *((0, n - own) for n, own in zip(self._sides, overlaps.shape[1:], strict=True))]
        )
        bends = fft.rfft2(np.roll(wrapped, np.subtract(1, self._start.shape), (1, 2))).real.clip(0)
        pulls = bends * fft.rfft2(kernels, self._sides) - fft.rfft2(slopes, self._sides)
        pull, bends = np.einsum("payx,pyx->ayx", self._moves.conj(), pulls.astype(np.complex64)), bends + _RIDGE
        by_wave = self._moves.transpose(2, 3, 1, 0)
        normal = (by_wave.conj() * bends.transpose(1, 2, 0)[:, :, None]) @ by_wave.swapaxes(2, 3)
        normal, step = np.ascontiguousarray(normal.transpose(2, 3, 0, 1)), 1 / float(np.abs(normal).sum(axis=3).max())

        def descent(poses: Array) -> Array:
            return step * self._back((normal * fft.rfft2(poses, self._sides)).sum(axis=1) - pull)

        poses = fista(self._poses, descent, 0, _STEPS)
        if poses.any():
            poses[poses < _FAINTEST * poses.max()] = 0
            self._poses = poses / poses.sum()

    def _back(self, spectra: NDArray[np.complex64]) -> Array:
        values: Array = fft.irfft2(spectra, self._sides)[:, : self._start.shape[0], : self._start.shape[1]]
        return values


def _quadratic(latent: Latent, kernel: Array, price: float) -> tuple[Array, Array]:
    latent.use(kernel)
    latent.find_edges(price)
    return latent.quadratic()
