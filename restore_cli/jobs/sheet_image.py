"""Draws a sweep's sheet as a PNG, with Pillow: a panel for the input and for each trial, above the curves of all."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from restore_cli import files
from restore_cli.jobs.trial import Trial
from restore_cli.jobs.views import busiest_sections, sections, stretch_for


def write_sheet_image(path: Path, title: str, trials: Sequence[Trial]) -> None:
    panels = []
    for trial in trials:
        if trial.result:
            image = trial.result.prepared.calibration.recordings.image
            volume = image.volume(0, slice(0, 3 if image.has_colours and image.channels == 3 else 1))
            window = (slice(None), *(trial.box or (slice(None), slice(None))))
            after = volume.over(trial.result.pixels).stored(window).astype(float)
            if not panels:
                before = volume.stored(window).astype(float)
                through, stretch = busiest_sections(after), stretch_for(before, after)[0]
                panels.append(("input", before))
            panels.append((f"{trial.label}: {trial.figures}", after))
    across = math.ceil(math.sqrt(len(panels) or 1))
    side = max([400, *(max(values.shape) for _, values in panels)]) + 30
    sheet = Image.new("RGB", (across * side, across * side), "white")
    for place, (label, values) in enumerate(panels):
        greys = (np.nan_to_num(stretch(sections(values, 1, through=through))).clip(0, 1) * 255).astype(np.uint8)
        left, top = place % across * side, place // across * side
        sheet.paste(Image.fromarray(np.moveaxis(greys, 0, 2).squeeze()), (left, top + 20))
        ImageDraw.Draw(sheet).text((left, top), label, "black")
    with files.atomic_path(path) as temporary:
        sheet.save(temporary, "PNG")
