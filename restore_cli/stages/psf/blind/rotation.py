"""Estimates the blur of a camera that rolls about its optical axis while it shakes.

Such a camera blurs each part of the frame differently. As in Whyte, Sivic, Zisserman and Ponce, "Non-uniform Deblurring
for Shaken Images", the unknown is the time that the camera spends in each pose. Here a pose is a shift and a small
angle of roll, and the kernel at the position p is

    k_p(t)  =  sum over a of  w_a(t - d_a(p)),        d_a(p)  =  theta_a (p_x - c_x,  c_y - p_y)

    t         a shift, as (row, column)
    theta_a   one of a few evenly spaced angles
    w_a(t)    the share of the exposure that is spent at the angle theta_a and the shift t; these sum to 1
    c         the centre of the frame
    d_a(p)    how far the angle theta_a moves the position p, as (row, column)

The poses w are fitted to a grid of small patches, within each of which the kernel is taken to be constant. Two steps
alternate. The first finds each patch's sharp edges x_p under its present kernel (latent.py). The second solves

    minimise over w >= 0    sum over p of  |k_p * x_p - y_p|^2 + ridge |k_p|^2

where y_p are the patch's observed gradients. The shifts d_a(p) are applied in the Fourier domain.

    poses       (angles, rows, columns)
    kernels     (positions, rows, columns)
    transfers   (positions, angles, row frequencies, column frequencies): the transfer functions of the shifts d_a(p)

A kernel's evidence is how much likelier the image is under it than under no blur, in nats per pixel (criterion.py).

The search works on a shrunk image, whose pixels are called search pixels. It keeps its kernels flipped, because
`Latent` blurs by correlation, not convolution. The constants are heuristics.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft, ndimage

from restore_cli.kernels import Array, thread_count
from restore_cli.linalg.fista import fista
from restore_cli.model.psf.figures import covariance, length_of
from restore_cli.stages.psf.blind.criterion import EdgeModel
from restore_cli.stages.psf.blind.latent import Latent, Quadratic
from restore_cli.stages.psf.blind.nonparametric_kernel import enlarged, sharpened
from restore_cli.stages.psf.blind.pyramid import GreyPyramid, shrunk

Spectra = NDArray[np.complex64]

_PATCHES_PER_SIDE = 5
_PATCH_SIDE = 96  # search pixels
_LONGEST_KERNEL = 20  # search pixels; the image is shrunk until the starting kernel is no longer than this
_MARGIN = 3  # search pixels to each side of the starting kernel, into which the poses may spread

_ANGLES_PER_SIDE = 4  # on each side of zero
_CORNER_STEP = 1.4  # search pixels by which the frame's corner moves from one angle to the next
# At the start of the fit, the angle changes by this many steps between the kernel's middle and its end. Both are tried.
_STARTING_ROLLS = (-2.5, 2.5)

# The penalty on a pixel with an edge, in each round. As it falls, fainter edges take part.
_EDGE_PENALTIES = [2e-3] * 2 + [1.5e-3] * 2 + [1e-3] * 3 + [7e-4] * 2 + [5e-4] * 2 + [4e-4] * 3
_RIDGE = 0.3
_FISTA_STEPS = 80  # in each fit of the poses
# Any w_a(t) below this fraction of the greatest is set to zero. Chosen by trial on simulated rolls of three scenes.
# Twice this value loses 1 dB there, because the camera's path then cannot grow to its full length.
_FAINTEST_POSE = 0.015
_ROUNDING = 1e-5  # of the kernels' peak; smaller values are the rounding errors of the Fourier transforms


class RollingCamera:
    """The poses of a camera that shakes and rolls, fitted to one image.

    The first poses trace `kernel` while the camera rolls steadily, in whichever direction has more evidence.
    `evidence` is the mean evidence of the patches' edges, each under its own kernel, in nats per pixel.
    """

    def __init__(self, image: GreyPyramid, kernel: Array) -> None:
        self._zoom = max(1.0, length_of(kernel) / _LONGEST_KERNEL)  # the image's pixels per search pixel
        self._centre = np.array(image.shape) / 2
        self._angle_step = _CORNER_STEP / math.hypot(*self._centre)  # search pixels of shift per pixel from the centre
        self._patches = image.patches(self._zoom, _PATCHES_PER_SIDE, _PATCH_SIDE)
        self._edge_models = [EdgeModel(patch.image, patch.known, image.noise / self._zoom) for patch in self._patches]

        padding = _MARGIN + math.ceil(_ANGLES_PER_SIDE * _CORNER_STEP)
        self._start = np.pad(np.flip(self._in_search_pixels(kernel)), padding)
        self._fft_shape = [fft.next_fast_len(2 * side - 1, real=True) for side in self._start.shape]
        self._patch_transfers = self._transfers([patch.centre for patch in self._patches], self._angles())

        starts = [self._steady_roll(roll) for roll in _STARTING_ROLLS]
        evidences = [self._evidence_for(poses) for poses in starts]
        self.evidence = max(evidences)
        self._poses = starts[evidences.index(self.evidence)]

    def fit(self) -> None:
        """Improve the poses, by finding the patches' edges and fitting the poses to those edges in turn."""
        latents = [Latent(patch.image, patch.known, self._start) for patch in self._patches]
        with ThreadPoolExecutor(thread_count()) as pool:
            for edge_penalty in _EDGE_PENALTIES:
                kernels = self._kernels(self._patch_transfers, self._poses)
                quadratics = list(pool.map(_misfit_of_edges, latents, kernels, [edge_penalty] * len(kernels)))
                self._fit_poses(kernels, quadratics)
        self.evidence = self._evidence_for(self._poses)

    def lead_over(self, kernel: Array) -> float:
        """Return how much more evidence the patches give to this camera than to one kernel for the whole frame."""
        small_kernel = self._in_search_pixels(kernel)
        return self.evidence - float(np.mean([model.evidence(small_kernel) for model in self._edge_models]))

    @property
    def corner_movement(self) -> float:
        """The standard deviation of the shift that the roll gives to the frame's corner, in search pixels."""
        shifts = _CORNER_STEP * np.arange(len(self._poses))
        return math.sqrt(np.cov(shifts, aweights=self._time_at_each_angle(), ddof=0))

    def kernels_at(self, positions: Array) -> list[Array]:
        """Return the kernel at each (row, column) of `positions`. Positions and kernels are in the image's pixels.

        The kernels have one shape, and the centroid of their mean lies at its middle.
        """
        angles = self._angles()
        angles -= np.average(angles, weights=self._time_at_each_angle())  # the mean roll is no blur
        kernels = []
        for flipped in self._kernels(self._transfers(positions, angles), self._poses):
            kernel = sharpened(np.flip(flipped))  # takes out the softness that even a sharp photograph's edges have
            kernels.append(kernel if self._zoom == 1 else enlarged(kernel, self._zoom))

        # Pad one side of every kernel, so that the common centroid comes to lie in the middle.
        centroid = np.rint(ndimage.center_of_mass(np.mean(kernels, axis=0))).astype(int)
        offset = centroid - np.array(kernels[0].shape) // 2
        padding = np.transpose([np.maximum(-2 * offset, 0), np.maximum(2 * offset, 0)])
        return [np.pad(kernel, padding) for kernel in kernels]

    def _angles(self) -> Array:
        """Return the angles theta_a, in search pixels of shift per pixel of the image from its centre."""
        return self._angle_step * np.arange(-_ANGLES_PER_SIDE, _ANGLES_PER_SIDE + 1)

    def _time_at_each_angle(self) -> Array:
        times: Array = self._poses.sum(axis=(1, 2))
        return times

    def _in_search_pixels(self, kernel: Array) -> Array:
        if self._zoom == 1:
            return kernel
        return shrunk(np.pad(kernel, math.ceil(self._zoom)), self._zoom)

    def _evidence_for(self, poses: Array) -> float:
        """Return the mean evidence of the patches, each under the kernel that these poses give it."""
        kernels = self._kernels(self._patch_transfers, poses)
        evidences = [model.evidence(np.flip(kernel)) for model, kernel in zip(self._edge_models, kernels, strict=True)]
        return float(np.mean(evidences))

    def _steady_roll(self, roll: float) -> Array:
        """Return the poses of a camera whose angle goes from -`roll` to `roll` steps along the starting kernel."""
        start = self._start
        long_axis = np.linalg.eigh(covariance(start))[1][:, -1]
        from_centroid = np.moveaxis(np.indices(start.shape), 0, 2) - ndimage.center_of_mass(start)
        half_length = length_of(start) / 2 + 1e-9
        steps = (roll * (from_centroid @ long_axis) / half_length).clip(-_ANGLES_PER_SIDE, _ANGLES_PER_SIDE)
        # Each pixel of the kernel is shared between the two nearest angles.
        whole_steps = np.arange(-_ANGLES_PER_SIDE, _ANGLES_PER_SIDE + 1)[:, None, None]
        shares = np.maximum(1 - np.abs(steps - whole_steps), 0)
        return np.asarray(shares * start / start.sum(), np.float32)

    def _transfers(self, positions: ArrayLike, angles: Array) -> Spectra:
        """Return the transfer function of the shift d_a(p), for each position and each angle."""
        down, across = (np.array(positions) - self._centre).T
        of_rows = _shift_transfer(np.outer(across, angles), fft.fftfreq(self._fft_shape[0]))
        of_columns = _shift_transfer(np.outer(-down, angles), fft.rfftfreq(self._fft_shape[1]))
        return np.asarray(of_rows[..., None] * of_columns[..., None, :], np.complex64)

    def _kernels(self, transfers: Spectra, poses: Array) -> Array:
        """Return the flipped kernel k_p, of sum 1, at each position for which there are `transfers`."""
        spectra = np.einsum("payx,ayx->pyx", transfers, fft.rfft2(poses, self._fft_shape))
        kernels = self._from_spectra(spectra).astype(float)
        kernels[kernels < _ROUNDING * kernels.max()] = 0
        kernels /= kernels.sum(axis=(1, 2), keepdims=True)
        return kernels

    def _fit_poses(self, kernels: Array, quadratics: list[Quadratic]) -> None:
        """Fit the poses to all the patches' edges, by non-negative least squares."""
        normal, right_side = self._normal_equations(kernels, quadratics)
        # The greatest absolute sum of a row bounds the eigenvalues, by Gershgorin's theorem.
        step_length = 1 / float(np.abs(normal).sum(axis=3).max())
        normal = np.ascontiguousarray(normal.transpose(2, 3, 0, 1))

        def descent(poses: Array) -> Array:
            gradient = (normal * fft.rfft2(poses, self._fft_shape)).sum(axis=1) - right_side
            return step_length * self._from_spectra(gradient)

        poses = fista(self._poses, descent, floor=0, steps=_FISTA_STEPS)
        if poses.any():
            poses[poses < _FAINTEST_POSE * poses.max()] = 0
            self._poses = poses / poses.sum()

    def _normal_equations(self, kernels: Array, quadratics: list[Quadratic]) -> tuple[Spectra, Spectra]:
        """Return the matrix and the right-hand side of the least-squares problem, which separates by frequency.

        If a patch's misfit has the gradient g and the curvature A at its present kernel k, and T are its transfers,

            matrix  =  sum of  T' (A + ridge) T,     as (row frequencies, column frequencies, angles, angles)
            right   =  sum of  T' (A k - g),         as (angles, row frequencies, column frequencies)
        """
        gradients = np.array([quadratic.gradient for quadratic in quadratics])[:, 0]
        autocorrelations = np.array([quadratic.autocorrelation for quadratic in quadratics])[:, 0]

        # A is the spectrum of the autocorrelation, once its zero lag has been moved to the index (0, 0).
        padding = [(0, full - own) for full, own in zip(self._fft_shape, autocorrelations.shape[1:], strict=True)]
        padded = np.pad(autocorrelations, [(0, 0), *padding])
        curvatures = fft.rfft2(np.roll(padded, np.subtract(1, self._start.shape), (1, 2))).real.clip(0)

        targets = curvatures * fft.rfft2(kernels, self._fft_shape) - fft.rfft2(gradients, self._fft_shape)
        right_side = np.einsum("payx,pyx->ayx", self._patch_transfers.conj(), targets.astype(np.complex64))

        transfers = self._patch_transfers.transpose(2, 3, 1, 0)  # (frequencies, frequencies, angles, patches)
        weights = (curvatures + _RIDGE).transpose(1, 2, 0)[:, :, None]
        return (transfers.conj() * weights) @ transfers.swapaxes(2, 3), right_side

    def _from_spectra(self, spectra: Spectra) -> Array:
        """Transform a stack of spectra back, and crop it to the shape of a kernel."""
        rows, columns = self._start.shape
        values: Array = fft.irfft2(spectra, self._fft_shape)[:, :rows, :columns]
        return values


def _shift_transfer(shifts: Array, frequencies: Array) -> NDArray[np.complex128]:
    """Return the transfer function of each shift along one axis, by linear interpolation, on a new last axis."""
    whole, fraction = np.divmod(shifts[..., None], 1)
    by_whole_pixels = np.exp(-2j * np.pi * frequencies * whole)
    by_fraction = 1 - fraction + fraction * np.exp(-2j * np.pi * frequencies)
    return np.asarray(by_whole_pixels * by_fraction)


def _misfit_of_edges(latent: Latent, kernel: Array, edge_penalty: float) -> Quadratic:
    """Find a patch's sharp edges under this kernel, and return their misfit as a function of the kernel."""
    latent.set_kernel(kernel)
    latent.find_edges(edge_penalty)
    return latent.quadratic()
