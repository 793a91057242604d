"""One sheet on which to judge a run: input, result, residual and convergence."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from restore_cli.api.degrade import blurred
from restore_cli.api.engine import Subject
from restore_cli.api.planes import DataPlane, Stack, Window
from restore_cli.jobs.charts import caption, draw_curves, sheet
from restore_cli.jobs.log import Log
from restore_cli.kernels import Array

_LARGEST_SIDE = 640  # shrinking a larger picture would hide the very detail that is to be judged


def draw_report(path: Path, subject: Subject, channels: Sequence[int], result: Stack, log: Log) -> None:
    """Shows the first plane, or the first three if they are one picture's colours."""
    shown = list(channels) if len(channels) == 3 else [channels[0]]
    first = subject.planes[shown[0]]
    rows, cols = (slice(max(0, (side - _LARGEST_SIDE) // 2), (side + _LARGEST_SIDE) // 2) for side in first.shape)
    before, after = (
        np.dstack([stack[index, rows, cols] for index in shown]).astype(float) for stack in (first.stack, result)
    )
    before[np.isnan(after)] = np.nan
    low, high = _range_of(after)
    residual = _residual(subject, shown[0], result, (rows, cols))
    spread = max(map(abs, _range_of(residual)))
    where = " (centre)" if max(first.shape) > _LARGEST_SIDE else ""

    with sheet(path, 13, 7.6) as figure:
        grid = figure.add_gridspec(2, 1, height_ratios=(3, 2))
        top, bottom = (figure.add_subfigure(row).subplots(1, 3) for row in (grid[0], grid[1]))
        for axes, image, title in ((top[0], before, "input"), (top[1], after, "result")):
            stretched = np.nan_to_num((image - low) / (high - low)).clip(0, 1)
            axes.imshow(np.broadcast_to(stretched, (*image.shape[:2], 3)))
            axes.set_title(title + where)
        figure.colorbar(top[2].imshow(residual, "RdBu_r", vmin=-spread, vmax=spread), shrink=0.8)
        top[2].set_title("blurred result minus input: should look like noise")
        for axes in top:
            axes.set_axis_off()
        for axes, key in zip(
            bottom, ("psnr" if "psnr" in log else "objective", "residual", "inner_iterations"), strict=True
        ):
            draw_curves(axes, [log], key)
        figure.suptitle(caption(f"{log['input']}: {log['method']}, PSF {log['psf']}, {log['status']}"), fontsize=12)


def _residual(subject: Subject, index: int, result: Stack, window: Window) -> Array:
    """NaN near the edges, where the blur draws on pixels that lie outside the window."""
    plane, psf = subject.planes[index], subject.psfs[index]
    residual = blurred(DataPlane(result, index, plane.units)[window], psf, "free") - plane[window]
    inside = tuple(
        slice(reach := min(taps // 2, side // 4), side - reach)
        for taps, side in zip(psf.shape, residual.shape, strict=True)
    )
    framed = np.full_like(residual, np.nan)
    framed[inside] = residual[inside]
    return framed


def _range_of(image: Array) -> tuple[float, float]:
    """Without the extremes, and never empty."""
    finite = image[np.isfinite(image)]
    low, high = map(float, np.quantile(finite, [0.005, 0.995])) if finite.size else (0.0, 1.0)
    return (low, high) if high > low else (low - (abs(low) or 1), high + (abs(low) or 1))
