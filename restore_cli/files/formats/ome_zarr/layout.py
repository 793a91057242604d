"""The attributes and the arrays of an output store: the input's own, or new ones for a picture of another format."""

import copy
import math
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from restore_cli.files.formats.ome_zarr.reader import LAYOUT, XML, ZarrNative, ome_part
from restore_cli.files.formats.tiff import new_ome
from restore_cli.files.picture import Picture

_TYPES = {"t": "time", "c": "channel"}
_CHUNK, _SMALLEST_LEVEL, _MOST_VOXELS = 512, 256, 2**22  # the last for a chunk or a shard, which one task writes whole


def create(folder: Path, picture: Picture, dtype: np.dtype[Any]) -> tuple[list[Path], NDArray[np.intp]]:
    """Returns the levels' arrays, still empty; and for each plane of the finest, which of the picture's it is."""
    native: ZarrNative | None = picture.metadata.native_to("OME-Zarr")
    if native:
        planes, attributes = np.arange(len(picture.planes)).reshape(picture.pixels.shape[:-2]), native.attributes
        shapes, version = [level.shape for level in native.levels], native.levels[0].metadata.zarr_format
    else:
        planes = picture.series().planes
        axes = "".join(axis for at, axis in enumerate("tcz") if planes.shape[at] > 1) + "yx"
        shapes, version = [(*(planes := planes.squeeze()).shape, *picture.planes.shape[1:])], 2
        while max(shapes[-1][-2:]) > _SMALLEST_LEVEL:
            shapes.append((*planes.shape, *(-(-side // 2) for side in shapes[-1][-2:])))
        attributes = _new_attributes(picture, axes, len(shapes))
    attributes = copy.deepcopy(attributes)
    del ome_part(attributes)["multiscales"][1:]
    image = ome_part(attributes)["multiscales"][0]
    if picture.metadata.voxel and (picture.metadata.is_recalibrated or not native):
        _calibrate(image, picture)
    root = folder / "0" if native and native.is_nested else folder
    if root != folder:
        layout = {LAYOUT: 3} if version == 2 else {"ome": {"version": "0.5", LAYOUT: 3}}
        zarr.create_group(folder, zarr_format=version, attributes=layout)
    group = zarr.create_group(root, zarr_format=version, attributes=attributes)
    for level, (dataset, shape) in enumerate(zip(image["datasets"], shapes, strict=True)):
        stored = _like(native.levels[level]) if native else {"chunks": (*[1] * planes.ndim, _CHUNK, _CHUNK)}
        keys = {"chunk_key_encoding": {"name": "v2", "separator": "/"}} if version == 2 else {}
        group.create_array(dataset["path"], shape=shape, dtype=dtype, fill_value=0, **stored, **keys)
    if (root != folder or any(channel.optics for channel in picture.metadata.channels)) and picture.colours == 1:
        zarr.create_group(folder / "OME", zarr_format=version)
        typed = Picture(
            pixels=np.broadcast_to(np.zeros((), dtype), picture.pixels.shape),
            axes=picture.axes,
            metadata=picture.metadata,
        )
        (folder / XML).write_bytes(new_ome.description_of(typed, is_tiff=False) if new_ome.can_hold(typed) else b"")
    return [root / dataset["path"] for dataset in image["datasets"]], planes


def _like(array: Any) -> dict[str, Any]:
    """Its chunks, shards and compression, as far as a task can hold them."""
    chunks = list(array.chunks)
    while math.prod(chunks) > _MOST_VOXELS:
        chunks[chunks.index(max(chunks))] -= max(chunks) // 2
    stored = {"chunks": tuple(chunks), "compressors": array.compressors or None}
    if array.metadata.zarr_format == 2:
        return stored
    shards = array.shards if array.shards and math.prod(array.shards) <= _MOST_VOXELS else None
    return stored | {"shards": shards, "dimension_names": array.metadata.dimension_names}


def _new_attributes(picture: Picture, axes: str, levels: int) -> dict[str, Any]:
    seconds = picture.metadata.frame_seconds

    def dataset(level: int) -> dict[str, Any]:
        scale = [2.0**level if axis in "yx" else (seconds or 1.0) if axis == "t" else 1.0 for axis in axes]
        return {"path": str(level), "coordinateTransformations": [{"type": "scale", "scale": scale}]}

    described = [
        {"name": axis, "type": _TYPES.get(axis, "space")} | ({"unit": "second"} if axis == "t" and seconds else {})
        for axis in axes
    ]
    window = {"min": 0, "start": 0, "max": picture.full_scale, "end": picture.full_scale}
    shown = [
        {"label": channel.name, "color": f"{channel.colour or 0xFFFFFF:06X}", "window": window}
        for channel in picture.metadata.channels
    ]
    image = {"version": "0.4", "axes": described, "datasets": list(map(dataset, range(levels)))}
    return {"multiscales": [image]} | ({"omero": {"channels": shown}} if len(shown) == picture.channels else {})


def _calibrate(image: dict[str, Any], picture: Picture) -> None:
    """Each level keeps its ratio to the finest."""
    sizes = dict(zip("zyx", picture.metadata.voxel or (), strict=True))
    steps = [level["coordinateTransformations"] for level in image["datasets"] if "coordinateTransformations" in level]
    image.pop("coordinateTransformations", None)
    for at, axis in enumerate(image["axes"] if steps else ()):
        if (name := axis["name"].lower()) in sizes and (name != "z" or picture.metadata.slice_spacing):
            axis["unit"], factor = "micrometer", sizes[name] / steps[0][0]["scale"][at]
            for step in (step for level in steps for step in level):
                step[step["type"]][at] = round(step[step["type"]][at] * factor, 12)
