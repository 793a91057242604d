"""Images as they are best looked at."""

from collections.abc import Callable

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.pipeline.records import Residual
from restore_cli.stages.inspect.neighbours import finest_detail

_GAP = 2
_HIGH_RANGE = 12  # times the typical pixel's height above black, for white


def sections(image: Array, aspect: float, zoom: int = 1, through: tuple[int, int] | None = None) -> Array:
    """By channel: a plane; or a volume's XY section above its XZ one, at true proportions, with NaN between them.

    `aspect` is a voxel's depth over its width. The sections go through this slice and row, or the middle ones.
    """
    channels, depth, rows, cols = image.shape
    z, y = through or (depth // 2, rows // 2)
    flat = image[:, z].repeat(zoom, 1).repeat(zoom, 2)
    if depth == 1:
        return flat
    height = max(1, round(depth * aspect * zoom))
    side = image[:, np.arange(height) * depth // height, y].repeat(zoom, 2)
    return np.concatenate([flat, np.full((channels, _GAP, cols * zoom), np.nan), side], axis=1)


def mosaic(nodes: Array, grid: tuple[int, ...], aspect: float, side: int = 0) -> Array:
    """The sections of a field's PSFs as they lie in the frame, with its depths side by side. Each has a peak of 1.

    They are enlarged so that the whole is about this many pixels a side.
    """
    depths, rows, cols = grid
    zoom = max(1, side // (max(nodes.shape[1:]) * max(rows // 2, cols * depths // 2, 1)))
    views = [sections(psf / psf.max(), aspect, zoom) for psf in nodes]
    framed = np.pad(views, [(0, 0), (0, 0), (1, 0), (1, 0)], constant_values=np.nan)
    cells = framed.reshape(depths, rows, cols, *framed.shape[1:]).transpose(3, 1, 4, 0, 2, 5)
    return cells.reshape(len(cells), rows * framed.shape[2], -1)[:, 1:, 1:]


def residual_in_sigmas(residual: Residual) -> Array:
    """Divide a residual by its noise. If tuning has not measured that, the residual's finest detail does."""
    return residual.values / (residual.noise or robust_sigma(finest_detail(residual.values)) or 1.0)


def busiest_sections(image: Array) -> tuple[int, int]:
    """The slice and the row that hold most contrast, away from the ends."""
    energy = np.nan_to_num(image[0] - np.nanmedian(image[0])).clip(0) ** 2

    def middle_peak(profile: Array) -> int:
        skipped = len(profile) // 6
        return skipped + int(profile[skipped : len(profile) - skipped].argmax())

    return middle_peak(energy.sum(axis=(1, 2))), middle_peak(energy.sum(axis=(0, 2)))


def stretch_for(before: Array, after: Array) -> tuple[Callable[[Array], Array], str]:
    """A curve from values to greys between 0 and 1, and its name.

    Where a few stars or spots set the range, it is linear through the sky's noise and logarithmic above.
    """
    low, high = value_range(after)
    sky = before[np.isfinite(before)]
    if sky.size:
        (dim, level), top = np.quantile(sky, [0.16, 0.5]), float(np.nanquantile(after, 0.9998))
        noise = (level - dim) or float(sky.std()) / 10
        if noise > 0 and top - level > _HIGH_RANGE * 3 * noise:
            black = level - 2 * noise
            return (
                lambda values: np.arcsinh((values - black) / (3 * noise)) / np.arcsinh((top - black) / (3 * noise)),
                "asinh",
            )
    return lambda values: (values - low) / (high - low), "linear"


def value_range(image: Array) -> tuple[float, float]:
    """Without the extremes, and never empty."""
    finite = image[np.isfinite(image)]
    low, high = map(float, np.quantile(finite, [0.005, 0.995])) if finite.size else (0.0, 1.0)
    return (low, high) if high > low else (low - (abs(low) or 1), high + (abs(low) or 1))
