"""Finds a sensor's bad columns and rows: long lines that are darker or brighter than their neighbours.

Hot pixels are found one by one, which misses a line of them. Here each column is reduced to its medians over short
bands of rows, which are robust to stars. A diffraction spike or a satellite's trail has passed through the optics, so
it spills into the next columns, whereas a defect does not. A drawing or a sharp photograph may have such lines of its
own, so only astronomical images are searched.

The "scatter" is the robust standard deviation of the step between neighbouring lines' medians, divided by sqrt(2). It
estimates the noise of one such median.

A second test finds short, dark defects, which are too short to move the median of a band. The constants are heuristics.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from restore_cli.data.image import Image
from restore_cli.data.views import Box
from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.stages.inspect.findings import Findings
from restore_cli.stages.inspect.flaws import Mask
from restore_cli.stages.inspect.masked_volume import MaskedVolume, masked_volume

# The length of a band, in pixels. A bad line must run through two successive bands.
_BAND = 24
# The median of a band is taken over every third pixel, which is as robust and much quicker.
_STRIDE = 3
# A line is compared with the median of this many lines, centred on itself.
_NEIGHBOURHOOD = 7
# A bad line must differ from that median by this many times the scatter.
_LEAST_SIGMAS = 5
# A line's "size" is its difference from that median. A defect's "spill" is the larger size of the two lines beside it.
# A defect must have  spill < 0.1 * size + 1.5 * scatter.  The second term allows for noise.
_MOST_SPILL = 0.1
_SPILL_SIGMAS = 1.5
# The most lines that one defect is wide.
_WIDEST = 2
# A defect must also stand out from the local scatter, which is measured over this many lines to either side.
_LOCAL_REACH = 12

# A short defect is at least this many pixels long.
_SHORTEST = 4
# Each of its pixels is darker than those on both sides by this many sigmas of the noise.
_SHORT_SIGMAS = 5
# A short defect's depth must also exceed this many times the scene's slope, which is the step between the first and
# the second line beside the defect, on the steeper side.
_LEAST_OVER_SLOPE = 4
# A short defect fades out at its ends, so its box is lengthened by this many pixels at each end.
_END_MARGIN = 2
# The test for a short defect needs the defect's rows and two more on either side: up to _WIDEST + 4 rows. The image is
# read in strips that overlap by one row fewer, so that some strip holds all those rows.
_OVERLAP = _WIDEST + 3
# If more short defects than this are found, they are taken for a pattern of the scene, and none is left out.
_MOST_SHORT = 200


def with_bad_lines(image: Image, findings: Sequence[Findings]) -> list[Findings]:
    """Return the findings, which hold each sensor's noise and flaws, with the sensor's bad lines added.

    All the colours of a colour image come from one sensor. In any other image, each channel has its own sensor. A
    sensor's bad lines are the same in every frame, so only the frame halfway through a series is searched.
    """
    image = image.flattened()
    sensors = [image.single_channels] if image.has_colours else [[each] for each in image.single_channels]
    completed = []
    for channels, found in zip(sensors, findings, strict=True):
        planes = [masked_volume(image, len(image.planes) // 2, channel) for channel in channels]
        # The colours may show the same line. A `slice` cannot be hashed, so a box's key is its corner and shape.
        boxes = {}
        for plane in planes:
            for box in _bad_lines(plane):
                boxes[box.corner, box.shape] = box
        completed.append(found._replace(flaws=replace(found.flaws, lines=tuple(boxes.values()))))
    return completed


def _bad_lines(plane: MaskedVolume) -> Iterator[Box]:
    """Yield a box for each bad stretch of a column or a row."""
    rows, columns = plane.shape[2:]
    if min(rows, columns) < 2 * _BAND:
        return
    # The median of each column within each band of rows, and of each row within each band of columns.
    down_columns = np.empty((rows // _BAND, columns), np.float32)
    along_rows = np.empty((rows, columns // _BAND), np.float32)
    short: list[Box] = []
    for top in range(0, rows, _BAND):
        with_overlap = plane.unmasked((slice(0, 1), slice(top, top + _BAND + _OVERLAP), slice(None)))[0, 0]
        with_overlap /= plane.safe_unit  # rescales huge or tiny floats, to suit single precision
        strip = with_overlap[:_BAND]
        bands = strip[:, : columns // _BAND * _BAND].reshape(len(strip), -1, _BAND)
        along_rows[top : top + _BAND] = _upper_median(bands[..., ::_STRIDE])
        short += (box.moved(top, 0) for box in _short_defects(with_overlap))
        if len(strip) == _BAND:
            down_columns[top // _BAND] = _upper_median(strip[::_STRIDE].T)

    if len(short) <= _MOST_SHORT:
        yield from short
    for column, start, stop in _bad_stretches(down_columns):
        yield Box(slice(start, min(stop, rows)), slice(column, column + 1))
    for row, start, stop in _bad_stretches(along_rows.T):
        yield Box(slice(row, row + 1), slice(start, min(stop, columns)))


def _short_defects(strip: Array) -> Iterator[Box]:
    """Yield the short, dark stretches of a strip's rows and columns, such as a charge trap leaves.

    No optics make so abrupt a dark line, and sharpening one would flank it with false sources.
    """
    steps = np.diff(strip[:: 2 * _STRIDE])
    steps = steps[np.isfinite(steps)]
    noise = robust_sigma(steps) / np.sqrt(2) if steps.size else 0.0
    if not noise:
        return
    for width in range(1, _WIDEST + 1):
        yield from _dark_runs(strip, width, noise)
        yield from (Box(box.columns, box.rows) for box in _dark_runs(strip.T, width, noise))


def _dark_runs(values: Array, width: int, noise: float) -> Iterator[Box]:
    """Yield the horizontal runs of pixels, `width` rows thick, that are far darker than the flat rows around them.

    A candidate at `row` spans `width` + 4 rows from there: two above the run, the run itself, and two below it.
    """
    count = len(values) - width - 3  # the number of rows at which a candidate can start
    if count < 1:
        return
    darker_neighbour = np.minimum(values[1 : 1 + count], values[2 + width : 2 + width + count])
    brightest_inside = np.maximum(values[2 : 2 + count], values[1 + width : 1 + width + count])
    is_deep = darker_neighbour - brightest_inside > _SHORT_SIGMAS * noise
    for row in np.flatnonzero(is_deep.sum(axis=1) >= _SHORTEST).tolist():
        far_above, above, *inside, below, far_below = values[row : row + width + 4]
        slopes = np.maximum(np.abs(far_above - above), np.abs(far_below - below))
        depths = darker_neighbour[row] - np.min(inside, axis=0)
        is_defect = is_deep[row] & (depths > _LEAST_OVER_SLOPE * slopes)
        starts_and_stops = np.flatnonzero(np.diff(is_defect, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in starts_and_stops.tolist():
            if stop - start >= _SHORTEST:
                columns = slice(max(start - _END_MARGIN, 0), min(stop + _END_MARGIN, values.shape[1]))
                yield Box(slice(row + 2, row + 2 + width), columns)


def _bad_stretches(medians: Array) -> Iterator[tuple[int, int, int]]:
    """Yield the index of each bad line, with the pixels at which its defect starts and stops.

    `medians` has the shape (bands, lines).
    """
    reach = _NEIGHBOURHOOD // 2
    padded = np.pad(medians, ((0, 0), (reach, reach)), "reflect")
    differences = np.nan_to_num(medians - _upper_median(sliding_window_view(padded, _NEIGHBOURHOOD, axis=1)))
    steps = np.diff(medians, axis=1)
    scatter = robust_sigma(steps[np.isfinite(steps)]) / np.sqrt(2) if np.isfinite(steps).any() else 0.0
    if not scatter:
        return

    # A defect differs in the same direction in two successive bands. Its size is the smaller of the two differences.
    is_same_way = differences[1:] * differences[:-1] > 0
    sizes = np.minimum(np.abs(differences[1:]), np.abs(differences[:-1])) * is_same_way
    # On a galaxy or in a cluster the lines scatter more, and a dust lane would pass for a defect. So each candidate
    # is tested against the local scatter too.
    for band, line in np.argwhere(sizes > _LEAST_SIGMAS * scatter).tolist():
        nearby = steps[band : band + 2, max(line - _LOCAL_REACH, 0) : line + _LOCAL_REACH]
        nearby = nearby[np.isfinite(nearby)]
        if not nearby.size or sizes[band, line] < _LEAST_SIGMAS * robust_sigma(nearby) / np.sqrt(2):
            sizes[band, line] = 0
    mean_differences = np.abs(differences[1:] + differences[:-1]) / 2
    is_bad = _narrow_defects(sizes, mean_differences, scatter)

    for line in np.flatnonzero(is_bad.any(axis=0)).tolist():
        pairs = np.flatnonzero(is_bad[:, line])  # pair n is the bands n and n + 1
        # A star may hide a part of the defect, so everything from the first bad pair to the last is marked. One more
        # band is added on each side, because the defect's ends lie somewhere in those bands.
        yield line, max(int(pairs[0]) - 1, 0) * _BAND, (int(pairs[-1]) + 3) * _BAND


def _narrow_defects(sizes: Array, mean_differences: Array, scatter: float) -> Mask:
    """Mark the groups of up to `_WIDEST` lines that stand out, while the line on either side of them does not.

    Both arrays have the shape (pairs of successive bands, lines). A line has one difference from its neighbourhood in
    each band of a pair. `sizes` holds the smaller of the two, and `mean_differences` their mean. Both are unsigned.
    """
    is_bad = np.zeros(sizes.shape, bool)
    for width in range(1, _WIDEST + 1):
        # Index i stands for the group of lines i + 1 to i + width, whose neighbours are the lines i and i + width + 1.
        size = sliding_window_view(sizes, width, axis=1).min(axis=-1)[:, 1:-1]
        spill = np.maximum(mean_differences[:, : -width - 1], mean_differences[:, width + 1 :])
        starts_here = (size > _LEAST_SIGMAS * scatter) & (spill < _MOST_SPILL * size + _SPILL_SIGMAS * scatter)
        for offset in range(1, width + 1):
            is_bad[:, offset : offset + starts_here.shape[1]] |= starts_here
    return is_bad


def _upper_median(values: Array) -> Array:
    """Return the upper median along the last axis. It is NaN only where at least half of the values are NaN."""
    middle: Array = np.sort(values, axis=-1)[..., values.shape[-1] // 2]
    return middle
