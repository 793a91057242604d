"""Finds the image in a store, and what is recorded of it. No pixel is read."""

import itertools
import zipfile
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.formats import archive, npy
from restore_cli.files.formats.ome_zarr.chunks import ChunkedPlanes, opened, zipped_root
from restore_cli.files.formats.tiff import ome
from restore_cli.files.metadata import Metadata, Native, PixelSize
from restore_cli.files.picture import Picture
from restore_cli.model.psf.channel import Channel

XML, LAYOUT = "OME/METADATA.ome.xml", "bioformats2raw.layout"


@dataclass(frozen=True)
class ZarrNative:
    """`attributes` are those of the image's group, and `levels` its arrays from the finest on."""

    attributes: dict[str, Any]
    levels: list[Any]
    is_nested: bool = False  # in the folder 0, as bioformats2raw has it


def ome_part(attributes: Any) -> dict[str, Any]:
    """Version 0.5 nests it."""
    own: dict[str, Any] = attributes.get("ome", attributes)
    return own


def read(path: Path, memory: int, part: str | None) -> Picture:
    root = opened(path)
    if hasattr(root, "shape"):
        npy.require_image(root.shape, root.dtype)
        return replace(_picture(path, "", "QIJKLM"[: root.ndim - 2] + "YX", memory), names_axes=False)
    is_nested = "multiscales" not in ome_part(root.attrs)
    names = sorted((name for name in root.group_keys() if name.isdecimal()), key=int) if is_nested else [""]
    if not names:
        example = next((well["path"] + "/0" for well in ome_part(root.attrs).get("plate", {}).get("wells", ())), "NAME")
        raise DataError(
            f"is a plate or a group, and not one image. Name an image within it, as in {path.name}/{example}."
        )
    number = archive.choose_image(names, part, path.name)
    group = root[names[number]] if is_nested else root
    image = ome_part(attributes := dict(group.attrs))["multiscales"][0]
    axes = "".join(axis["name"] if isinstance(axis, dict) else axis for axis in image.get("axes", "tczyx")).upper()
    levels = [group[level["path"]] for level in image["datasets"]]
    if len(axes) != levels[0].ndim or len(set(axes)) < len(axes) or not set(axes) <= set("TCZYX") or axes[-2:] != "YX":
        raise DataError(f"has the axes {axes[:20]}, which cannot be read. Save it with some of TCZ, and then YX.")
    for finer, coarser in itertools.pairwise(levels):
        if not all(0 < own <= side for own, side in zip(coarser.shape, finer.shape, strict=True)):
            raise ValueError("its pyramid does not shrink")
    picture = _picture(path, f"{names[number]}/{image['datasets'][0]['path']}".lstrip("/"), axes, memory)
    native = Native("OME-Zarr", ("OME-Zarr attributes",), ZarrNative(attributes, levels, is_nested))
    metadata = replace(_metadata(ome_part(attributes), axes, _recorded(path, number)), native=native)
    return replace(picture, metadata=metadata, losses=("The store's labels are not kept.",) * ("labels" in group))


def _picture(path: Path, inner: str, axes: str, memory: int) -> Picture:
    planes = ChunkedPlanes(path, inner)
    shape = planes.array.shape
    storage.require_size((*shape, *[0] * (not planes.chunk_bytes)), len(planes))
    if 8 * planes.chunk_bytes > memory:
        raise DataError(f"has chunks of {planes.chunk_bytes / 1e6:,.0f} MB. Raise --memory to eight times that.")
    return Picture(pixels=np.broadcast_to(np.zeros((), planes.dtype), shape), store=planes, axes=axes)


def _recorded(path: Path, number: int) -> dict[str, Any]:
    """What OME's XML says, if the store has any."""
    with suppress(OSError, KeyError, IndexError, SyntaxError, UnicodeError):
        file = path / XML if path.is_dir() else zipfile.Path(path, zipped_root(path) + XML)
        return ome.calibration(file.read_text(encoding="utf-8"), number)
    return {}


def _metadata(attributes: dict[str, Any], axes: str, recorded: dict[str, Any]) -> Metadata:
    """An axis without a unit is not calibrated."""
    image, scale = attributes["multiscales"][0], np.ones(len(axes))
    for holder in (image, image["datasets"][0]):
        for step in holder.get("coordinateTransformations", ()):
            scale *= step.get("scale", 1)
    sizes = {
        letter: PixelSize.of(step, str(axis.get("unit", "")))
        for letter, step, axis in zip(axes, scale.tolist(), image.get("axes", ()), strict=False)
        if isinstance(axis, dict)
    }
    names = {"pixel_size": "X", "row_spacing": "Y", "slice_spacing": "Z"}
    labels = [str(each.get("label", "")) for each in attributes.get("omero", {}).get("channels", ())]
    channels = recorded.get("channels") or [Channel()] * len(labels)
    labelled = [replace(each, name=each.name or label) for each, label in zip(channels, labels, strict=False)]
    own: dict[str, Any] = {name: sizes[axis] for name, axis in names.items() if sizes.get(axis)}
    return replace(Metadata(**recorded | own), channels=tuple(labelled if len(labels) == len(channels) else channels))
