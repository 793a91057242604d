"""Surveys a channel, to find where its detail lies and how its values are best turned into 8-bit codes and greys."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from restore_cli.data.stack import strips
from restore_cli.data.views import Box
from restore_cli.jobs.page.comparison import Comparison, spread
from restore_cli.kernels import Array

Codes = NDArray[np.uint8]

_TOP_CODE = 255
_MOST_SLICES = 64  # that are surveyed
_SAMPLE_SIZE = 100_000  # values of each of the input and the results, for the quantiles
_CELL = 64  # pixels; the detail is located to a cell of this side

_TWELVE_BITS = 2**12 / 2**16  # of full scale; a sensor that stays below this would leave its 16-bit file black
_OVERSHOOT = 0.1  # of full scale, by which noise may take a photograph's floats beyond black or white

# The greys. These were chosen by eye, on the sample images.
_SKY_QUANTILES = (0.16, 0.5)  # one sigma apart, if most pixels are background
_BLACK_SIGMAS = 2  # below the background
_KNEE_SIGMAS = 3  # the asinh curve is linear up to this many sigmas above black, and logarithmic beyond
_HIGH_RANGE_KNEES = 12  # an image whose peaks are lower than this is shown linearly
_PEAK_QUANTILE = 0.9998
_LINEAR_QUANTILES = (0.002, 0.999)
_STRONGEST_STRETCH = 1e4  # white over the knee; the page's control ends here
_STRONGEST_FOR_SPECIMENS = 30.0  # a stronger one shows their haze rather than their structure


@dataclass(frozen=True)
class Tone:
    """How values become codes, and codes greys.

    A code is linear in asinh((value - black) / knee), from 0 at `low` to 255 at `high`, so the faint noise and the
    brightest star both survive in 8 bits. Without a `knee` it is linear in the value. A value's grey is
    asinh(stretch t) / asinh(stretch), where t runs from 0 at `black` to 1 at `white`.
    """

    low: float
    high: float
    black: float
    white: float
    knee: float | None = None
    stretch: float = 0.0  # zero is linear
    is_adjustable: bool = True  # a photograph's codes are its greys

    def codes(self, values: Array) -> Codes:
        """Encode values. A pixel with no data becomes 0."""
        low, high = self._curve(np.array([self.low, self.high]))
        return _as_bytes((self._curve(values) - low) / (high - low))

    def greys(self, values: Array) -> Codes:
        """Return the greys with which the page first shows these values."""
        shares = self._shares(values)
        return _as_bytes(np.arcsinh(self.stretch * shares) / math.asinh(self.stretch) if self.stretch else shares)

    def for_page(self) -> dict[str, Any] | None:
        """Describe the tone to the page's script: each code's t, and the stretch to begin with."""
        if not self.is_adjustable:
            return None
        low, high = self._curve(np.array([self.low, self.high])).tolist()
        places = np.linspace(low, high, _TOP_CODE + 1)
        values = self.black + self.knee * np.sinh(places) if self.knee else places
        return {"levels": [float(f"{share:.4g}") for share in self._shares(values)], "stretch": self.stretch}

    def _curve(self, values: Array) -> Array:
        return np.arcsinh((values - self.black) / self.knee) if self.knee else values

    def _shares(self, values: Array) -> Array:
        return (values - self.black) / (self.white - self.black)


@dataclass(frozen=True)
class Survey:
    """One channel's tone, and the slice, row and column at which its first result has most detail."""

    tone: Tone
    z: int
    row: int
    column: int

    def square(self, side: int, shape: tuple[int, int]) -> tuple[slice, slice]:
        """Return the rows and columns of a square around that place, as far as a frame of this shape has room."""
        spans = []
        for middle, length in zip((self.row, self.column), shape, strict=True):
            start = max(0, min(middle - side // 2, length - side))
            spans.append(slice(start, min(start + side, length)))
        return spans[0], spans[1]


def survey(comparison: Comparison, channel: int) -> Survey:
    """Go through the first frame of every version, a strip at a time."""
    height, width = comparison.shape
    depth = comparison.image.depth
    slices = spread(depth, _MOST_SLICES, depth // 2)
    count = len(slices) * height * width * len(comparison.planes(channel, 0, 0))
    samples: list[list[Array]] = [[], []]  # of the input, and of the results
    low, high = math.inf, -math.inf
    by_slice = np.zeros(depth)
    by_cell = np.zeros((height, math.ceil(width / _CELL)))
    for z in slices:
        for rows, columns in strips(comparison.shape):
            for index, version in enumerate(comparison.versions):
                values = version.read(comparison.planes(channel, 0, z), rows, columns)
                low = float(np.fmin.reduce(values, None, initial=low))
                high = float(np.fmax.reduce(values, None, initial=high))
                pooled = count * (len(comparison.versions) - 1 if index else 1)
                stride = 1 + pooled // _SAMPLE_SIZE // 2 * 2  # odd, so that the sample does not keep to a few columns
                sample = values.ravel()[::stride]
                samples[min(index, 1)].append(sample[np.isfinite(sample)])
                if index == 1:
                    detail = _detail(values[len(values) // 2], comparison.image.safe_unit)
                    by_slice[z] += detail.sum()
                    by_cell[rows] += detail

    tone = _tone(comparison, np.concatenate(samples[0]), np.concatenate(samples[1]), low, high)
    row, column = _busiest_place(by_cell, comparison.restored or Box.of(comparison.shape))
    return Survey(tone, int(by_slice.argmax()) if by_slice.any() else depth // 2, row, column)


def _detail(strip: Array, unit: float) -> Array:
    """Sum the squared differences along each row, for each cell of columns."""
    steps = np.diff(strip, axis=1, append=strip[:, -1:]) / unit
    return np.add.reduceat(np.nan_to_num(steps * steps), np.arange(0, strip.shape[1], _CELL), axis=1)


def _busiest_place(by_cell: Array, box: Box) -> tuple[int, int]:
    """Return the busiest row of the busiest cell within a box, and that cell's middle column."""
    first_cell = box.columns.start // _CELL
    by_cell = by_cell[box.rows, first_cell : math.ceil(box.columns.stop / _CELL)]
    cells = np.add.reduceat(by_cell, np.arange(0, len(by_cell), _CELL))
    down, across = divmod(int(cells.argmax()), cells.shape[1])
    row = down * _CELL + int(by_cell[down * _CELL : (down + 1) * _CELL, across].argmax())
    column = (first_cell + across) * _CELL + _CELL // 2
    return box.rows.start + row, min(max(column, box.columns.start), box.columns.stop - 1)


def _tone(comparison: Comparison, before: Array, after: Array, low: float, high: float) -> Tone:
    """Choose the tone from samples of the input and the results, and from the range of them all."""
    if not (before.size and after.size):
        return Tone(0, 1, 0, 1)
    full_scale = comparison.image.units.full_scale
    if _is_for_display(comparison, before):
        is_photograph = comparison.scene == "photo" or comparison.image.instrument == "camera"
        return Tone(0, full_scale, 0, full_scale, is_adjustable=not is_photograph)
    if high <= low:
        margin = abs(low) or 1.0
        return Tone(low - margin, high + margin, low - margin, high + margin)

    dim, level = np.quantile(before, _SKY_QUANTILES).tolist()
    peak = float(np.quantile(after, _PEAK_QUANTILE))
    # With under a photon a pixel, both quantiles are zero.
    noise = (level - dim) or float(np.mean(np.abs(before - level)))
    knee, black = _KNEE_SIGMAS * noise, max(level - _BLACK_SIGMAS * noise, low)
    if comparison.scene not in ("photo", "planet") and noise and peak - level > _HIGH_RANGE_KNEES * knee:
        is_specimen = comparison.scene == "fluorescence" or comparison.image.instrument == "microscope"
        strongest = _STRONGEST_FOR_SPECIMENS if is_specimen else _STRONGEST_STRETCH
        return Tone(max(low, black - 2 * knee), high, black, peak, knee, min((peak - black) / knee, strongest))

    black, white = np.quantile(np.concatenate([before, after]), _LINEAR_QUANTILES).tolist()
    if white <= black:
        return Tone(low, high, low, high)
    span = white - black  # the knee, so that a few hot pixels cannot take up most of the codes
    return Tone(max(low, black - span), high, black, white, span)


def _is_for_display(comparison: Comparison, sample: Array) -> bool:
    """Tell whether the stored values are meant to be shown as they are, from black at zero to white at full scale.

    How dark the image is plays no part if it has 8 bits or comes from a camera: a night scene must look like night.
    """
    image = comparison.image
    if comparison.scene in ("sky", "fluorescence"):
        return False
    if comparison.scene is None and image.instrument in ("telescope", "microscope"):
        return False
    if image.units.full_scale == _TOP_CODE or image.instrument == "camera":
        return True
    low, high = np.quantile(sample, (_LINEAR_QUANTILES[0], _PEAK_QUANTILE)) / image.units.full_scale
    is_in_range = bool(low > -_OVERSHOOT and _TWELVE_BITS < high < 1 + _OVERSHOOT)  # floats may have any range
    return is_in_range and (comparison.scene == "photo" or image.has_colours)


def _as_bytes(shares: Array) -> Codes:
    return np.asarray(np.nan_to_num(shares.clip(0, 1)) * _TOP_CODE + 0.5, np.uint8)
