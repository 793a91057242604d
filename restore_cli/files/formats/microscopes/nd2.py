"""Nikon ND2, through nd2. A frame holds all its channels."""

import functools
import warnings
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from restore_cli.files.channels import channel_of
from restore_cli.files.formats.microscopes.acquisition import gathered
from restore_cli.files.metadata import Metadata, PixelSize
from restore_cli.files.picture import Picture
from restore_cli.files.storage import Pixels
from restore_cli.model.psf.channel import Channel

_SPINNING = "Observation Mode: Confocal"  # a spinning disc's camera is flagged like any other


def read(path: Path, memory: int) -> Picture:
    with warnings.catch_warnings(action="ignore"), nd2.ND2File(path) as file:
        sizes = dict(file.sizes)
        loops, frame_at = [axis for axis in sizes if axis not in "CYXS"], functools.lru_cache(1)(file.read_frame)

        def band(place: dict[str, int], rows: slice) -> Pixels:
            index = (
                np.ravel_multi_index([place[axis] for axis in loops], [sizes[axis] for axis in loops]) if loops else 0
            )
            frame: Pixels = frame_at(int(index)).reshape(sizes.get("C", 1), sizes.get("Y", 1), sizes.get("X", 1), -1)
            return frame[place.get("C", 0), rows, :, ::-1]  # blue comes first

        try:
            return gathered("ND2", sizes, file.dtype, band, _metadata(file), memory)
        finally:
            frame_at.cache_clear()  # the file cannot close while a frame maps it


def _metadata(file: Any) -> Metadata:
    recorded = getattr(file.metadata, "channels", None) or []
    if not recorded:
        return Metadata()
    volume, planes = recorded[0].volume, file.text_info.get("description", "").split("Plane #")[-len(recorded) :]
    steps = zip(volume.axesCalibration, volume.axesCalibrated, strict=True)
    across, down, deep = (PixelSize.of(step, "um") if is_known else None for step, is_known in steps)
    periods = [loop.parameters.periodMs / 1000 for loop in file.experiment if loop.type == "TimeLoop"]
    return Metadata(
        pixel_size=across,
        row_spacing=down,
        slice_spacing=deep,
        frame_seconds=next(filter(None, periods), None),
        channels=tuple(_channel(each, planes[at % len(planes)]) for at, each in enumerate(recorded)),
    )


def _channel(recorded: Any, description: str) -> Channel:
    dye, lens = recorded.channel, recorded.microscope
    return channel_of(
        dye.name or "",
        " ".join([*lens.modalityFlags, "confocal" * (_SPINNING in description)]),
        na=lens.objectiveNumericalAperture,
        index=lens.immersionRefractiveIndex,
        magnification=lens.objectiveMagnification or 0.0,
        pinhole_um=lens.pinholeDiameterUm or 0.0,
        wavelength=dye.emissionLambdaNm,
        excitation=dye.excitationLambdaNm,
        colour=int.from_bytes(dye.color[:3]),
    )
