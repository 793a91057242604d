"""Create the groups and the empty arrays of an output store.

A store is a tree of folders, called groups. An image is a group that holds a pyramid: one array, or "level", at full
size, and further ones that are smaller. An array is cut into chunks, and a shard is a file of several chunks. Zarr 2
underlies OME-Zarr 0.4, and Zarr 3 underlies 0.5; `version` here is always Zarr's.

If the input is a store, the output has the same layout, and `native` describes that store. An image of another format
gets a new pyramid. If that image has several stage positions, each position goes into a numbered group. This is the
layout of the converter bioformats2raw.
"""

import copy
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from restore_cli.files.formats.ome_zarr import axes, description
from restore_cli.files.formats.ome_zarr.reader import ZarrNative
from restore_cli.files.formats.tiff import ome_history
from restore_cli.files.image_file import ImageFile
from restore_cli.files.store_contents import OME_XML, POSITIONS_ATTRIBUTE, ome_part

# The version of OME-Zarr that is written in Zarr 3.
OME_VERSION_IN_ZARR_3 = "0.5"

_LAYOUT_ATTRIBUTE = "bioformats2raw.layout"
_LAYOUT_VERSION = 3
_HISTORY_ATTRIBUTE = "restore.history"
_OME_ATTRIBUTES = ("multiscales", "omero", "series", _LAYOUT_ATTRIBUTE)

_NEW_CHUNK_SIDE = 512  # pixels
_SMALLEST_LEVEL_SIDE = 256  # pixels; a new pyramid ends with the first level that is no larger

# A chunk is held in memory while it is written, so an output's chunks are limited to this many voxels. If the input's
# finest level has larger chunks, their size is the limit instead.
_AFFORDABLE_CHUNK_VOXELS = 2**22

# A shard's index is also held in memory, and takes 16 bytes for each chunk.
_MOST_CHUNKS_IN_SHARD = 2**20


@dataclass(frozen=True)
class Pyramid:
    """One image of an output store, before its pixels are written."""

    levels: list[Path]  # its arrays, from the finest on
    factors: list[list[float]]  # factors[i][axis] is how many pixels of level i lie in one pixel of level i + 1
    planes: NDArray[np.intp]  # each plane's index in `ImageFile.planes`. The shape is the finest level's, less Y and X.


@dataclass(frozen=True, kw_only=True)
class _Design:
    """The plan that all the images of an output store follow."""

    letters: str  # one for each axis, as in "TCZYX"
    planes: NDArray[np.intp]  # as in `Pyramid`, with a first axis that counts the images
    attributes: dict[str, Any]  # of each image's group
    shapes: list[tuple[int, ...]]  # of the levels
    storage: list[dict[str, Any]]  # each level's chunks, shards and compression, as `create_array` takes them
    root_attributes: dict[str, Any] | None  # None if the root is itself the image

    @property
    def multiscale(self) -> axes.Multiscale:
        """The entry of the attributes that describes the axes and the levels."""
        multiscale: axes.Multiscale = ome_part(self.attributes)["multiscales"][0]
        return multiscale

    @property
    def is_nested(self) -> bool:
        """Whether the images lie in numbered groups, as in the layout of bioformats2raw."""
        return self.root_attributes is not None

    @property
    def group_names(self) -> list[str]:
        """The path of each image's group, which is "" if the root is itself the image."""
        return [str(number) for number in range(len(self.planes))] if self.is_nested else [""]


def create(folder: Path, image_file: ImageFile, dtype: np.dtype[Any], *, needs_zarr_3: bool = False) -> list[Pyramid]:
    """Write all the metadata of a store into an empty folder, and return its images.

    With `needs_zarr_3`, the store is in Zarr 3. Otherwise it has the input's version, or 2 if the input is not a store.
    """
    native: ZarrNative | None = image_file.metadata.native_to("OME-Zarr")
    source_version = native.levels[0].metadata.zarr_format if native else 2
    version = 3 if needs_zarr_3 else source_version
    design = _design_like(native, version) if native else _new_design(image_file)
    if version != source_version:
        _complete_for_zarr_3(design.multiscale, design.shapes)
    if not native or image_file.metadata.is_recalibrated:  # the attributes are new, or the user gave the voxel size
        _calibrate(design.multiscale, design.letters, image_file)
    _append_history(design.attributes, image_file)

    def create_group(path: Path, attributes: dict[str, Any], attributes_version: int = source_version) -> Any:
        """Create a group with these attributes, which were written for the Zarr version `attributes_version`.

        Attributes in the form for Zarr 2 (OME-Zarr 0.4) are converted if the output is in Zarr 3 (OME-Zarr 0.5).
        """
        converted = attributes if attributes_version == version else _nested_under_ome(attributes)
        return zarr.create_group(path, zarr_format=version, attributes=converted)

    if design.root_attributes is not None:
        create_group(folder, design.root_attributes)
    factors = [
        axes.shrink_factors(design.multiscale, level, design.shapes[level - 1], design.shapes[level])
        for level in range(1, len(design.shapes))
    ]
    pyramids = []
    for name, planes in zip(design.group_names, design.planes, strict=True):
        group = create_group(folder / name, design.attributes)
        levels = [folder / name / path for path in _create_levels(group, design, dtype, version)]
        pyramids.append(Pyramid(levels, factors, np.asarray(planes)))

    xml = _ome_xml(image_file, native, design, dtype)
    if xml:
        # The group OME lists the images as "series". That attribute is given here in the form for Zarr 2.
        create_group(folder / "OME", {"series": design.group_names} if design.is_nested else {}, attributes_version=2)
        (folder / OME_XML).write_bytes(ome_history.with_history(xml, image_file.metadata.history))
    return pyramids


def _append_history(attributes: dict[str, Any], image_file: ImageFile) -> None:
    """Add the image file's restorations to any that the attributes already list."""
    steps = [asdict(step) for step in image_file.metadata.history]
    if steps:
        earlier = attributes.get(_HISTORY_ATTRIBUTE)
        attributes[_HISTORY_ATTRIBUTE] = earlier + steps if isinstance(earlier, list) else steps


def _create_levels(group: Any, design: _Design, dtype: np.dtype[Any], version: int) -> list[str]:
    """Create an image's empty arrays in its group, and return their paths within that group."""
    paths = [dataset["path"] for dataset in design.multiscale["datasets"]]
    for path, shape, storage in zip(paths, design.shapes, design.storage, strict=True):
        options = _required_array_options(design.multiscale, version) | storage
        group.create_array(path, shape=shape, dtype=dtype.name, fill_value=0, **options)
    return paths


def _ome_xml(image_file: ImageFile, native: ZarrNative | None, design: _Design, dtype: np.dtype[Any]) -> bytes | None:
    """Return the output's OME XML, or None if it needs none.

    An input store's XML is carried over. Otherwise, XML is made if there are numbered images or optics to describe.
    """
    metadata = image_file.metadata
    if native and native.xml:
        return description.carried_over(native.xml, native.image_number, metadata, dtype)
    has_optics = image_file.colours == 1 and any(channel.optics for channel in metadata.channels)
    if not (design.is_nested or has_optics):
        return None
    shape = len(design.group_names), *design.shapes[0]  # the first axis, R, counts the stage positions
    return description.made_anew("R" + design.letters, shape, metadata, dtype)


def _design_like(native: ZarrNative, version: int) -> _Design:
    """Plan a store that is laid out like the input store, in this version of Zarr."""
    attributes = copy.deepcopy(native.attributes)
    # `ome_part` finds OME's attributes, which lie under "ome" in Zarr 3 and at the top level in Zarr 2.
    del ome_part(attributes)["multiscales"][1:]  # only the first pyramid is written
    root_attributes = copy.deepcopy(native.root_attributes)
    if root_attributes is not None:
        # This attribute counts the input's images. The output holds only one, which a missing attribute implies.
        root_attributes.pop(POSITIONS_ATTRIBUTE, None)
        # In Zarr 3, the layout attribute belongs under "ome". For an input in Zarr 2, `create` moves it there later.
        if version == native.levels[0].metadata.zarr_format == 3:
            root_attributes.setdefault("ome", {"version": OME_VERSION_IN_ZARR_3})
        ome_part(root_attributes)[_LAYOUT_ATTRIBUTE] = _LAYOUT_VERSION
    stack_shape = native.levels[0].shape[:-2]
    most_voxels = max(_AFFORDABLE_CHUNK_VOXELS, math.prod(native.levels[0].chunks))
    return _Design(
        letters=native.letters,
        planes=np.arange(math.prod(stack_shape)).reshape(1, *stack_shape),
        attributes=attributes,
        shapes=native.output_shapes,
        storage=[_storage_like(level, version, most_voxels) for level in native.levels],
        root_attributes=root_attributes,
    )


def _storage_like(array: Any, version: int, most_voxels: int) -> dict[str, Any]:
    """Return the chunks, shards and compression for an output array that is stored like this input array.

    If the two are in different versions of Zarr, only the chunks are kept, and the output gets the default compression.
    """
    chunks = _halved_to_fit(list(array.chunks), most_voxels)
    storage: dict[str, Any] = {"chunks": tuple(chunks)}
    if array.metadata.zarr_format != version:
        return storage
    storage["compressors"] = array.compressors or None
    if version == 3:
        storage["dimension_names"] = array.metadata.dimension_names
    if array.shards:
        # The number of chunks in a shard, along each axis.
        counts = [math.ceil(shard / chunk) for shard, chunk in zip(array.shards, chunks, strict=True)]
        counts = _halved_to_fit(counts, _MOST_CHUNKS_IN_SHARD)
        storage["shards"] = tuple(count * chunk for count, chunk in zip(counts, chunks, strict=True))
    return storage


def _halved_to_fit(sides: list[int], most: int) -> list[int]:
    """Halve the longest of these sides, rounding up, until their product is no more than `most`."""
    sides = sides.copy()
    while math.prod(sides) > most:
        longest = max(sides)
        sides[sides.index(longest)] -= longest // 2
    return sides


def _new_design(image_file: ImageFile) -> _Design:
    """Plan a store for an input of another format, with levels that each halve the rows and columns."""
    planes = _planes_by_position(image_file)
    stack = {letter: size for letter, size in zip("TCZ", planes.shape[1:], strict=True) if size > 1}
    letters = "".join(stack) + "YX"
    rows, cols = image_file.planes.shape[1:]
    shapes = [(*stack.values(), rows, cols)]
    while max(rows, cols) > _SMALLEST_LEVEL_SIDE:
        rows = math.ceil(rows / 2)
        cols = math.ceil(cols / 2)
        shapes.append((*stack.values(), rows, cols))
    positions = len(planes)
    root_attributes = {_LAYOUT_ATTRIBUTE: _LAYOUT_VERSION, POSITIONS_ATTRIBUTE: positions}
    return _Design(
        letters=letters,
        planes=planes.reshape(positions, *stack.values()),
        attributes=_new_attributes(image_file, letters, len(shapes)),
        shapes=shapes,
        storage=[{"chunks": (*[1] * len(stack), _NEW_CHUNK_SIDE, _NEW_CHUNK_SIDE)}] * len(shapes),
        root_attributes=root_attributes if positions > 1 else None,
    )


def _planes_by_position(image_file: ImageFile) -> NDArray[np.intp]:
    """Return the planes' indices in an array of shape (positions, times, channels, depths).

    Axes of no known meaning count as time.
    """
    planes = image_file.to_image().planes  # of shape (frames, channels, depths)
    if "R" not in image_file.axes:  # R is the axis of the stage positions
        return planes[None]
    # The frames run over R and the file's other stack axes, such as T. Separate those axes, and move R to the front.
    is_grey = image_file.colours == 1
    # In a colour image, the channels of `planes` are the colours, so the file's axis C is also part of the frames.
    not_in_frames = "ZC" if is_grey else "Z"
    frame_axes = [axis for axis in image_file.stack_axes if axis not in not_in_frames]
    by_axis = planes.reshape(*map(image_file.size_of, frame_axes), *planes.shape[1:])
    return np.moveaxis(by_axis, frame_axes.index("R"), 0).reshape(image_file.size_of("R"), -1, *planes.shape[1:])


def _new_attributes(image_file: ImageFile, letters: str, levels: int) -> dict[str, Any]:
    """Return the attributes of OME-Zarr 0.4 for levels that each average 2 x 2 pixels.

    The scales and translations are in pixels of the finest level. `_calibrate` later converts them to micrometres.
    """
    seconds = image_file.metadata.frame_seconds
    axis_records = [axes.named_axis(letter.lower()) for letter in letters]
    if seconds and "T" in letters:
        axis_records[0]["unit"] = "second"
    stack_steps = [seconds if letter == "T" and seconds else 1.0 for letter in letters[:-2]]
    datasets = []
    for level in range(levels):
        factor = 2.0**level
        centre = (factor - 1) / 2  # of this level's first pixel, in the finest level's coordinates
        transforms = [
            {"type": "scale", "scale": [*stack_steps, factor, factor]},
            {"type": "translation", "translation": [*[0.0] * len(stack_steps), centre, centre]},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
    attributes: dict[str, Any] = {"multiscales": [{"version": "0.4", "axes": axis_records, "datasets": datasets}]}

    # The attribute "omero" tells viewers how to display each channel.
    window = {"min": 0, "start": 0, "max": image_file.full_scale, "end": image_file.full_scale}
    display_channels = [
        {"label": channel.name, "color": f"{channel.colour or 0xFFFFFF:06X}", "window": window}
        for channel in image_file.metadata.channels
    ]
    if len(display_channels) == image_file.channels:
        attributes["omero"] = {"channels": display_channels}
    return attributes


def _calibrate(multiscale: axes.Multiscale, letters: str, image_file: ImageFile) -> None:
    """Write the image file's voxel size, if it has one, into the attributes. Z needs a known spacing of the slices."""
    for letter, micrometres in zip("ZYX", image_file.metadata.voxel or (), strict=False):
        if letter in letters and (letter != "Z" or image_file.metadata.slice_spacing):
            axes.set_pixel_size(multiscale, letters.index(letter), micrometres)


def _complete_for_zarr_3(multiscale: axes.Multiscale, shapes: list[tuple[int, ...]]) -> None:
    """Prepare an older `multiscales` entry for OME-Zarr 0.5.

    Drop its version, which 0.5 keeps under "ome". Add the axis records and the scales, which versions before 0.4 lack.
    """
    multiscale.pop("version", None)
    multiscale["axes"] = axes.axes_of(multiscale)
    for dataset, shape in zip(multiscale["datasets"], shapes, strict=True):
        scale = [finest / side for finest, side in zip(shapes[0], shape, strict=True)]
        dataset.setdefault("coordinateTransformations", [{"type": "scale", "scale": scale}])


def _nested_under_ome(attributes: dict[str, Any]) -> dict[str, Any]:
    """Turn a group's attributes from OME-Zarr 0.4 into 0.5."""
    ome_attributes = {key: value for key, value in attributes.items() if key in _OME_ATTRIBUTES}
    others = {key: value for key, value in attributes.items() if key not in _OME_ATTRIBUTES}
    return {"ome": {"version": OME_VERSION_IN_ZARR_3} | ome_attributes} | others


def _required_array_options(multiscale: axes.Multiscale, version: int) -> dict[str, Any]:
    """Return what OME-Zarr requires of an array: nested chunk keys in Zarr 2, and named dimensions in Zarr 3."""
    if version == 2:
        return {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    return {"dimension_names": [axis["name"] for axis in axes.axes_of(multiscale)]}
