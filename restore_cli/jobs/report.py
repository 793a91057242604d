"""Draw the static chart of `--report FILE.png`, with Matplotlib. The web page is made in `page/` instead.

The upper row shows the input, the result and the residual. The lower row shows the convergence curves, and the PSF if
it was estimated or varies over the frame.

The residual in the upper row is the blurred result minus the input. The curve of that name in the lower row is the
solver's distance from optimality. A recording is a plane or volume that is solved as a unit, with its PSF. A
`psf_field` is a grid of PSFs, for a blur that varies over the frame.
"""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from restore_cli.data.stack import Window
from restore_cli.jobs.charts import draw_curves, printable, saved_figure
from restore_cli.jobs.log import Log
from restore_cli.jobs.views import busiest_sections, mosaic, residual_in_sigmas, sections, stretch_for
from restore_cli.pipeline.records import Residual, Result
from restore_cli.pipeline.solve_log import newton_steps

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LARGEST_SIDE = 640  # pixels; a larger image is cropped, because shrinking would hide the detail that is to be judged
_RESIDUAL_SIGMAS = 4  # the residual's colour scale spans plus and minus this many noise sigmas
_FIGURE_INCHES = (13, 7.6)  # width and height


def draw_report(path: Path, result: Result, log: Log) -> None:
    """Save a chart of the result's first plane or volume. The run must have kept its residual."""
    assert result.residual
    residual = result.residual
    curve_keys = ["psnr" if "psnr" in log else "objective", "residual"]
    if newton_steps(log["solves"]):
        curve_keys.append("inner_iterations")
    shows_psf = bool(residual.recording.psf_field) or "psf_estimate" in log
    lower_panels = len(curve_keys) + 1 if shows_psf else len(curve_keys)

    with saved_figure(path, *_FIGURE_INCHES) as figure:
        grid = figure.add_gridspec(2, 1, height_ratios=(5, 2))
        upper = figure.add_subfigure(grid[0]).subplots(1, 3)
        lower = figure.add_subfigure(grid[1]).subplots(1, lower_panels)
        _draw_images(figure, list(upper), result, residual)
        for axes, key in zip(lower, curve_keys, strict=False):  # the last panel may be left for the PSF
            draw_curves(axes, [log], key)
        if shows_psf:
            _draw_psf(lower[-1], residual)
        title = f"{log['input']}: {log['method']}, PSF {log['psf']}, {log['status']}, {log['review']['verdict']}"
        figure.suptitle(printable(title), fontsize=12)


def _draw_images(figure: "Figure", panels: list["Axes"], result: Result, residual: Residual) -> None:
    """Draw the input, the result and the residual on three panels. An RGB image is drawn in colour."""
    image = result.prepared.calibration.recordings.image
    if image.has_colours and image.channels == 3:
        volume = image.volume(0)  # all three colours of the first frame
    else:  # only the first channel
        volume = replace(residual.recording.volume, planes=residual.recording.volume.planes[:1])
    in_image, in_residual = _middle(residual.window)
    before = volume.stored(in_image).astype(float)
    after = volume.over(result.pixels).stored(in_image).astype(float)  # the same planes, read from the result
    before[np.isnan(after)] = np.nan  # blank the same missing pixels in both panels
    aspect = 1 / residual.recording.scales[0]  # a voxel's depth over its width
    through = busiest_sections(after)  # the slice and the row at which a volume is shown
    stretch, stretch_name = stretch_for(before, after)

    notes = []
    if before.shape[1] > 1:
        notes.append("XY above XZ")
    if before.shape != volume.shape:
        notes.append("centre")
    if stretch_name != "linear":
        notes.append(f"{stretch_name} stretch")

    input_axes, result_axes, residual_axes = panels
    for axes, values, title in ((input_axes, before, "input"), (result_axes, after, "result")):
        greys = np.nan_to_num(stretch(sections(values, aspect, through=through))).clip(0, 1)
        rgb = np.broadcast_to(np.moveaxis(greys, 0, 2), (*greys.shape[1:], 3))  # a single channel is repeated
        axes.imshow(rgb)
        axes.set_title(f"{title} ({', '.join(notes)})" if notes else title)
    sigmas = sections(residual_in_sigmas(residual)[:1, *in_residual], aspect, through=through)[0]
    drawn = residual_axes.imshow(sigmas, cmap="RdBu", vmin=-_RESIDUAL_SIGMAS, vmax=_RESIDUAL_SIGMAS)
    figure.colorbar(drawn, shrink=0.8)
    residual_axes.set_title("residual in sigmas: should be noise")
    for axes in panels:
        axes.set_axis_off()


def _draw_psf(axes: "Axes", residual: Residual) -> None:
    """Draw the first channel's PSF on a square-root scale. A PSF that varies is drawn at each node of its grid."""
    recording = residual.recording
    field = recording.psf_field
    nodes = field.kernels if field else recording.psf[None]  # (nodes, channels, depth, rows, columns)
    grid = field.grid if field else (1, 1, 1)
    aspect = 1 / recording.scales[0]  # a voxel's depth over its width
    first_channel = mosaic(nodes[:, :1].clip(0), grid, aspect)[0]
    axes.imshow(np.sqrt(first_channel), cmap="gray")
    axes.set_title("PSF, faint parts brightened")
    axes.set_axis_off()


def _middle(window: Window) -> tuple[Window, Window]:
    """Crop a window about its centre to at most `_LARGEST_SIDE` pixels a side.

    Return the crop in the image's coordinates, and the same crop relative to the window.
    """
    in_image = []
    in_window = []
    for span in window:
        length = span.stop - span.start
        start = max(0, (length - _LARGEST_SIDE) // 2)
        stop = min(length, start + _LARGEST_SIDE)
        in_image.append(slice(span.start + start, span.start + stop))
        in_window.append(slice(start, stop))
    return tuple(in_image), tuple(in_window)
