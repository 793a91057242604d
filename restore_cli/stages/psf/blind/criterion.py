"""Measures the evidence for a kernel: how much likelier the image is under that blur than under none.

Evidence is a log-likelihood ratio in nats per pixel, so a kernel that does not blur has an evidence of 0. It is the sum
of a part from the image's edges and a part from its spectrum.

For the edges' part, the sharp image's gradients are taken to be sparse, and are estimated from the observed
gradients g by a filter W, which undoes the kernel's phase and whitens the spectrum. By the rule for a change of
variables, the negative log-likelihood is

    cost  =  mean over pixels of  log(floor + |W g|^2) / 2   -   mean over frequencies of  log |W|

    W  =  F conj(H) / (|H| sqrt(|H|^2 + error + relative_noise))

    H                the kernel's transfer function
    F                a filter that divides out the spectrum's smooth radial, horizontal and vertical trends, which
                     any scene may have
    floor            a constant times the mean of |W g|^2; gradients far below it are all about equally likely
    error            a constant that allows for errors in |H|^2
    relative_noise   the power of the noise's gradients, over that of the scene's

The evidence of the edges is the cost under no blur, less the cost under the kernel.

F also flattens the radial fall-off that defocus causes, so the edges give little evidence for a disc. The spectrum's
part therefore measures how well the kernel explains the ripples that a blur's zeros leave in the `power_spectrum`:

    evidence of the spectrum  =  a constant times  log(misfit under no blur / misfit under the kernel)

The misfit is the robust mean square of log(measured power / predicted power), once any smooth trend is taken out.

Images and kernels have the shape (rows, columns). A kernel's `zoom` is the side of one of its pixels, in pixels of the
image. The constants are heuristics.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from restore_cli.kernels import Array
from restore_cli.model.psf.figures import length_of
from restore_cli.stages.inspect.abruptness import RISE
from restore_cli.stages.psf.blind.power_spectrum import PowerSpectrum
from restore_cli.stages.psf.blind.pyramid import DIRECTIONS, SCALED_RANGE, ZOOM_DIGITS, GreyPyramid, shrunk

_KERNEL_ERROR = 0.01  # `error` above; a real blur's |H|^2 seldom falls below this, even at its zeros
_GRADIENT_FLOOR = 0.2  # `floor` above, as a fraction of the mean of |W g|^2
_TAPER = 0.15  # the share of each side, at either end, over which a crop fades to zero
_SIDE_PER_PADDING = 6  # a crop is padded by a sixth of its side, so that the FFT's convolution does not wrap round
# F is fitted in bands of frequency: in rings, and in strips along each axis.
_TREND_RINGS = 12  # the number of rings between zero and the Nyquist frequency
_AXIS_TREND_SCALE = 60  # pixels; a frequency of f cycles per pixel lies in strip number int(log2(1 + 60 f))
_TINY_POWER = 1e-30  # prevents the logarithm of zero

# The edges are judged on a copy of the image that is shrunk by a power of 2, the binning. The coarsest binning
# allowed is the greatest that leaves the kernel and the image with at least these sizes, in binned pixels.
_LEAST_KERNEL_LENGTH = 5
_LEAST_IMAGE_SIDE = 80
# The spectrum's ripples need finer pixels than the edges do:  its binning = max(coarsest binning // this, 1).
_SPECTRUM_FINENESS = 4

_SPECTRUM_BLOCK = 128  # pixels a side, of the blocks whose periodograms are averaged
_SPECTRUM_WEIGHT = 0.3  # nats per pixel, for each factor of e by which the misfit of the ripples falls

# A non-parametric kernel is penalised for its length, and for implying sharp edges that exceed the image's range.
_LENGTH_PENALTY = 0.15  # nats per pixel, for a kernel as long as the image's shorter side
_MOST_CONTRAST = 1.3  # sharp edges of up to this many times the image's range are not penalised
_CONTRAST_PENALTY = 0.6  # nats per pixel, for each factor of e beyond that


class Criterion:
    """Measures the evidence for kernels in one image. The image's spectra at each scale are cached."""

    def __init__(self, image: GreyPyramid) -> None:
        self._image = image
        self._edge_models: dict[float, EdgeModel] = {}
        self._spectra: dict[float, PowerSpectrum] = {}

    def evidence(self, kernel: Array, zoom: float = 1.0, *, is_parametric: bool = False) -> float:
        """Return the evidence for a kernel, in nats per pixel.

        `is_parametric` is true for a disc or a line. Any other kernel is free to imitate shapes in the scene itself, so
        it is penalised for its length and for a high `log_contrast`.
        """
        in_spectrum = self._evidence_in_spectrum(kernel, zoom)
        in_edges = self.evidence_in_edges(kernel, zoom)
        if is_parametric:
            # Negative evidence of the edges is ignored for a disc or a line. The borders of a JPEG's blocks look like
            # sharp edges, and so favour no blur even in a blurred image.
            return in_spectrum + max(in_edges, 0)
        length_penalty: float = _LENGTH_PENALTY * zoom * length_of(kernel) / min(self._image.shape)
        excess_contrast = max(self.log_contrast(kernel, zoom) - math.log(_MOST_CONTRAST), 0)
        return in_spectrum + in_edges - length_penalty - _CONTRAST_PENALTY * excess_contrast

    def log_contrast(self, kernel: Array, zoom: float = 1.0) -> float:
        """Return log(height / the image's range), for the height of the sharp edges that this kernel implies.

        The height is that of a sharp step which, once blurred by the kernel, is as steep as the image's steepest edges.
        A kernel that is too wide implies a height above the image's range, and so gives a positive result.
        """
        # In each of four directions, this is how far the image's strongest edges rise over `RISE` pixels.
        steepest_rises = self._image.rises(zoom, RISE)
        heights = steepest_rises / _rises_of_unit_step(kernel)
        return float(np.log(heights / SCALED_RANGE + 1e-9).mean())  # the image's values span `SCALED_RANGE`

    def evidence_in_edges(self, kernel: Array, zoom: float) -> float:
        """Return the edges' part of the evidence, averaged over two binnings: the coarsest, and the next finer."""
        coarsest = self._coarsest_binning(kernel, zoom)
        binnings = {coarsest, max(coarsest // 2, 1)}
        evidences = [self._edge_model(zoom * binning).evidence(kernel, binning) for binning in binnings]
        return float(np.mean(evidences))

    def spectrum(self, zoom: float) -> PowerSpectrum:
        """Return the power spectrum of the image's most detailed crop, at 1 / `zoom` of its size."""
        zoom = round(zoom, ZOOM_DIGITS)
        if zoom not in self._spectra:
            # `richest_crop` makes the crop five times as wide as `kernel_side`, which here is five blocks.
            crop, _ = self._image.richest_crop(zoom, kernel_side=_SPECTRUM_BLOCK)
            self._spectra[zoom] = PowerSpectrum(crop, _SPECTRUM_BLOCK)
        return self._spectra[zoom]

    def _evidence_in_spectrum(self, kernel: Array, zoom: float) -> float:
        """Return the spectrum's part of the evidence, from how far the kernel lowers the misfit of the ripples."""
        binning = max(self._coarsest_binning(kernel, zoom) // _SPECTRUM_FINENESS, 1)
        spectrum = self.spectrum(zoom * binning)
        if binning > 1:
            kernel = shrunk(np.pad(kernel, binning), binning)
        return _SPECTRUM_WEIGHT * math.log(spectrum.unblurred_misfits.ripple / spectrum.misfits(kernel).ripple)

    def _edge_model(self, zoom: float) -> "EdgeModel":
        """Return the model of the image's most detailed crop, at 1 / `zoom` of its size."""
        zoom = round(zoom, ZOOM_DIGITS)
        if zoom not in self._edge_models:
            crop, known = self._image.richest_crop(zoom)
            self._edge_models[zoom] = EdgeModel(crop, known, self._image.noise / zoom)
        return self._edge_models[zoom]

    def _coarsest_binning(self, kernel: Array, zoom: float) -> int:
        """Return the greatest power of 2 by which the kernel and the image can be shrunk and still be judged."""
        allowed_by_image = max(1.0, min(self._image.shape) / zoom / _LEAST_IMAGE_SIDE)
        allowed = np.clip(length_of(kernel) / _LEAST_KERNEL_LENGTH, 1, allowed_by_image)
        return 1 << int(math.log2(allowed))


def _rises_of_unit_step(kernel: Array) -> Array:
    """Return the greatest rise over `RISE` pixels of a blurred step of height 1, in each of the `DIRECTIONS`."""
    rises = []
    for direction in DIRECTIONS:
        # Projecting the kernel on the direction gives its line spread function, which is the slope of a blurred step.
        positions = np.tensordot(direction, np.indices(kernel.shape), axes=1).ravel()
        line_spread = np.bincount(positions - positions.min(), kernel.ravel() / kernel.sum())
        # One pixel along the direction (0, 1) adds 1 to the position, and one along the diagonal (1, 1) adds 2.
        window_length = RISE * np.dot(direction, direction)
        rises.append(np.convolve(line_spread, np.ones(window_length)).max())
    return np.array(rises)


class EdgeModel:
    """Measures the edges' part of the evidence in one crop.

    `known` is 1 at the pixels that count and 0 elsewhere, and `noise` is the standard deviation of a pixel's noise.
    """

    def __init__(self, image: Array, known: Array, noise: float) -> None:
        taper = np.outer(_tukey_window(image.shape[0] - 1), _tukey_window(image.shape[1] - 1))
        # A gradient counts only if the pixel and its neighbours below and to the right are all known.
        taper = (taper * known[1:, :-1] * known[:-1, 1:] * known[:-1, :-1]).astype(np.float32)
        self._pixel_weights = taper**2 / (float(np.sum(taper**2)) or 1)

        self._fft_shape = [fft.next_fast_len(side + side // _SIDE_PER_PADDING, real=True) for side in taper.shape]
        gradients = np.array([np.diff(image, axis=0)[:, :-1], np.diff(image)[:-1]], np.float32)
        self._gradient_spectra = fft.rfft2(gradients * taper, self._fft_shape)
        self._power = (np.abs(self._gradient_spectra) ** 2).sum(axis=0)

        # Frequencies are in cycles per pixel.
        down = np.abs(fft.fftfreq(self._fft_shape[0]))[:, None]
        across = fft.rfftfreq(self._fft_shape[1])[None]
        radii = np.hypot(down, across).clip(max=0.5)
        rings = 2 * _TREND_RINGS * radii
        # These make up F: an isotropic trend, and one each for the scene's horizontal and vertical lines.
        self._trends = [
            _Trend(rings),
            _Trend(np.log2(1 + _AXIS_TREND_SCALE * down)),
            _Trend(np.log2(1 + _AXIS_TREND_SCALE * across)),
        ]

        scene_power = float(self._power[rings < 1].mean()) + _TINY_POWER  # blur hardly touches the innermost ring
        power_of_differences = (2 * np.sin(np.pi * radii)) ** 2  # the gain in power from differencing neighbours
        self._relative_noise = (power_of_differences * noise**2 * np.sum(taper**2) / scene_power).astype(np.float32)
        self._unblurred_cost = self._cost(np.ones(self._power.shape, np.complex64))

    def evidence(self, kernel: Array, binning: int = 1) -> float:
        """Return the evidence for a kernel whose pixels are `binning` times as fine as the crop's."""
        centre_row, centre_column = ndimage.center_of_mass(kernel)
        down = _fourier_matrix(fft.fftfreq(self._fft_shape[0]), np.arange(kernel.shape[0]) - centre_row, binning)
        across = _fourier_matrix(fft.rfftfreq(self._fft_shape[1]), np.arange(kernel.shape[1]) - centre_column, binning)
        transfer = down @ (kernel / kernel.sum()).astype(np.complex64) @ across.T
        return self._unblurred_cost - self._cost(transfer)

    def _cost(self, transfer: NDArray[np.complex64]) -> float:
        """Return the negative log-likelihood of the crop under this transfer function, in nats per pixel."""
        magnitude = np.abs(transfer)
        whitening = 1 / np.sqrt(magnitude * magnitude + _KERNEL_ERROR + self._relative_noise)  # |W| without F
        for trend in self._trends:
            whitening *= trend.flattening(self._power * whitening * whitening)
        sharp_gradients = fft.irfft2(  # W g
            self._gradient_spectra * (whitening / (magnitude + 1e-12) * transfer.conj()),
            self._fft_shape,
            overwrite_x=True,
        )
        squares = sharp_gradients[0] ** 2 + sharp_gradients[1] ** 2

        # With s = |W g|^2 and c = `_GRADIENT_FLOOR`:  log(floor + s) = log(s / mean(s) + c) + log(mean(s)).
        weights = self._pixel_weights
        in_frame = squares[: weights.shape[0], : weights.shape[1]]
        mean_in_frame = np.sum(weights * in_frame) + _TINY_POWER
        log_relative_size = np.sum(weights * np.log(in_frame / mean_in_frame + _GRADIENT_FLOOR))
        # A long kernel pushes some of the gradients out of the frame, so log(mean(s)) is taken over the padding too.
        log_scale = np.log(squares.mean() + _TINY_POWER)
        return float((log_relative_size + log_scale) / 2 - np.log(whitening).mean())


def _tukey_window(length: int) -> Array:
    """Return a Tukey window: 1 in the middle, and falling smoothly to 0 at both ends."""
    ramp = np.minimum(np.linspace(0, 1, length), np.linspace(1, 0, length)) / _TAPER
    window: Array = np.sin(np.pi / 2 * ramp.clip(max=1)) ** 2
    return window


def _fourier_matrix(frequencies: Array, positions: Array, binning: int) -> NDArray[np.complex64]:
    """Return the Fourier matrix from these positions, in units of 1 / `binning` pixels, to these frequencies."""
    return np.asarray(np.exp(-2j * np.pi / binning * np.outer(frequencies, positions)), np.complex64)


class _Trend:
    """A smooth trend of a spectrum: its mean power in each of several bands, interpolated between their middles.

    `coordinates` places each frequency among the bands: 2.5 is the middle of band 2. It has the size 1 along any axis
    on which the bands do not vary.
    """

    def __init__(self, coordinates: Array) -> None:
        self._constant_axes = tuple(axis for axis in (0, 1) if coordinates.shape[axis] == 1)
        self._bands = coordinates.astype(int).ravel()
        self._counts = np.bincount(self._bands).clip(1)
        band_below, fraction = np.divmod((coordinates - 0.5).clip(0, len(self._counts) - 1), 1)
        self._band_below = band_below.astype(int)
        self._fraction = fraction.astype(np.float32)

    def flattening(self, power: Array) -> Array:
        """Return the factors on the amplitudes that take this trend out of a power spectrum."""
        if self._constant_axes:
            power = power.mean(self._constant_axes)
        band_powers = np.bincount(self._bands, power.ravel()) / self._counts
        log_factors = (np.log(band_powers + _TINY_POWER) / -2).astype(np.float32)  # log(1 / sqrt(power))
        slopes = np.diff(log_factors, append=log_factors[-1])
        factors: Array = np.exp(log_factors[self._band_below] + self._fraction * slopes[self._band_below])
        return factors
