"""One sheet on which to judge a run: input, result, residual and convergence, and the PSF if it was estimated."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from restore_cli.data.stack import Window
from restore_cli.jobs.charts import caption, draw_curves, sheet
from restore_cli.jobs.log import Log
from restore_cli.jobs.views import busiest_sections, mosaic, residual_in_sigmas, sections, stretch_for
from restore_cli.pipeline.records import Result
from restore_cli.pipeline.solve_log import newton_steps

_LARGEST_SIDE = 640  # shrinking a larger picture would hide the very detail that is to be judged
_SIGMAS = 4


def draw_report(path: Path, result: Result, log: Log) -> None:
    """Shows the first volume, in colour if it is one of three colours."""
    assert result.residual
    shown, series = result.residual, result.prepared.calibration.recordings.image
    volume, aspect = shown.recording.volume, 1 / shown.recording.scales[0]
    volume = (
        series.volume(0) if series.has_colours and series.channels == 3 else replace(volume, planes=volume.planes[:1])
    )
    window, within = _middle(shown.window)
    before, after = volume.stored(window).astype(float), volume.over(result.pixels).stored(window).astype(float)
    before[np.isnan(after)] = np.nan
    through, (stretch, curve) = busiest_sections(after), stretch_for(before, after)
    notes = ["XY above XZ"] if before.shape[1] > 1 else []
    notes += ["centre"] * (before.shape != volume.shape) + [f"{curve} stretch"] * (curve != "linear")

    curves = ["psnr" if "psnr" in log else "objective", "residual"]
    if newton_steps(log["solves"]):
        curves.append("inner_iterations")
    shows_psf = bool(field := shown.recording.psf_field) or "psf_estimate" in log
    with sheet(path, 13, 7.6) as figure:
        grid = figure.add_gridspec(2, 1, height_ratios=(5, 2))
        top = figure.add_subfigure(grid[0]).subplots(1, 3)
        bottom = figure.add_subfigure(grid[1]).subplots(1, len(curves) + shows_psf)
        for axes, image, title in ((top[0], before, "input"), (top[1], after, "result")):
            greys = np.nan_to_num(stretch(sections(image, aspect, through=through))).clip(0, 1)
            axes.imshow(np.broadcast_to(np.moveaxis(greys, 0, 2), (*greys.shape[1:], 3)))
            axes.set_title(f"{title} ({', '.join(notes)})" if notes else title)
        residual = sections(residual_in_sigmas(shown)[:1, *within], aspect, through=through)[0]
        figure.colorbar(top[2].imshow(residual, "RdBu_r", vmin=-_SIGMAS, vmax=_SIGMAS), shrink=0.8)
        top[2].set_title("residual in sigmas: should be noise")
        for axes, key in zip(bottom, curves, strict=False):
            draw_curves(axes, [log], key)
        if shows_psf:
            nodes, counts = (field.kernels, field.grid) if field else (shown.recording.psf[None], (1, 1, 1))
            bottom[-1].imshow(np.sqrt(mosaic(nodes[:, :1].clip(0), counts, aspect)[0]), "gray")
            bottom[-1].set_title("PSF, faint parts brightened")
        for axes in (*top, *bottom[len(curves) :]):
            axes.set_axis_off()
        figure.suptitle(
            caption(f"{log['input']}: {log['method']}, PSF {log['psf']}, {log['status']}, {log['review']['verdict']}"),
            fontsize=12,
        )


def _middle(window: Window) -> tuple[Window, Window]:
    """Its middle part, in the image's coordinates and in its own."""
    lengths = [part.stop - part.start for part in window]
    within = [slice(start := max(0, (n - _LARGEST_SIDE) // 2), min(n, start + _LARGEST_SIDE)) for n in lengths]
    moved = (slice(part.start + own.start, part.start + own.stop) for part, own in zip(window, within, strict=True))
    return tuple(moved), tuple(within)
