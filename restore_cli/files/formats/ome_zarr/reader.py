"""Find the image in an OME-Zarr store, and read its metadata. No pixel is read until it is needed.

A store is a tree of folders, called groups. An image is a group whose attribute `multiscales` lists its levels: an
array at full size (the finest), and smaller copies. The program bioformats2raw puts several images in numbered groups.
"""

import itertools
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.formats import archive, npy
from restore_cli.files.formats.ome_zarr import axes
from restore_cli.files.formats.ome_zarr.chunks import ChunkedPlanes, opened
from restore_cli.files.formats.tiff import ome
from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Metadata, Native
from restore_cli.files.names import METADATA_NAMES
from restore_cli.files.store_contents import OME_XML, is_disposable, members_of, ome_part, zipped_root
from restore_cli.model.psf.channel import Channel

_SIZE_FIELDS = {"X": "pixel_size", "Y": "row_spacing", "Z": "slice_spacing"}  # the field of `Metadata` for each axis
_SPARE_LETTERS = "QIJKLM"  # for the stack axes of a bare array, which have no known meaning
_CHUNKS_IN_MEMORY = 8  # --memory must hold this many: a heuristic allowance for the cache and for decoding


@dataclass(frozen=True, kw_only=True)
class ZarrNative:
    """What an output store keeps from an input store."""

    attributes: dict[str, Any]  # of the image's group
    letters: str  # one for each axis, as in "CZYX". These are the store's own, whatever --axes says.
    levels: list[Any]  # the image's Zarr arrays, from the finest on
    output_shapes: list[tuple[int, ...]]  # the shapes of `levels`, or smaller ones after a crop
    root_attributes: dict[str, Any] | None  # None unless the image lies in a numbered group
    xml: str | None  # the store's OME XML
    image_number: int  # the image's index in the store, and also in the XML


def read(path: Path, memory: int, part: str | None) -> ImageFile:
    """Open the store's image. `part` chooses one of several, and is the "2" of "scan.zarr[2]".

    A bare Zarr array is read like a NumPy file. Chunks that are too large for `memory` bytes are refused.
    """
    root = opened(path)
    if hasattr(root, "shape"):  # an array, and not a group
        npy.require_image(root.shape, root.dtype)
        letters = _SPARE_LETTERS[: root.ndim - 2] + "YX"
        image_file = _lazy_image_file(path, inner="", letters=letters, memory=memory)
        return replace(image_file, names_axes=False)  # the axes are only a guess
    names = _image_groups(root, path)
    number = archive.choose_image(names, part, path.name)
    name = names[number]
    group = root[name] if name else root
    attributes = dict(group.attrs)
    image = ome_part(attributes)["multiscales"][0]
    levels = [group[level["path"]] for level in image["datasets"]]
    letters = axes.letters_of(image, levels[0].ndim)
    for finer, coarser in itertools.pairwise(levels):
        if not all(0 < shrunk_side <= side for shrunk_side, side in zip(coarser.shape, finer.shape, strict=True)):
            raise ValueError("its pyramid does not shrink")
    image_file = _lazy_image_file(path, f"{name}/{image['datasets'][0]['path']}".lstrip("/"), letters, memory)

    xml, recorded = _read_xml(path, number)
    native = ZarrNative(
        attributes=attributes,
        letters=letters,
        levels=levels,
        output_shapes=[level.shape for level in levels],
        root_attributes=dict(root.attrs) if name else None,
        xml=xml,
        image_number=number,
    )
    # An output in another format loses these metadata. The warning about that uses these names.
    native_names = ("OME-Zarr attributes", "rest of the store's OME XML") if xml else ("OME-Zarr attributes",)
    metadata = _metadata(ome_part(attributes), letters, recorded)
    metadata = replace(metadata, native=Native("OME-Zarr", native_names, native))
    return replace(image_file, metadata=metadata, losses=_losses(path, names, native))


def _image_groups(root: Any, path: Path) -> list[str]:
    """Return the names of the groups that are images: "" for the root itself, or else bioformats2raw's numbers."""
    attributes = ome_part(root.attrs)
    if "multiscales" in attributes:
        return [""]
    names = sorted((name for name in root.group_keys() if name.isdecimal()), key=int)
    if not names:
        wells = attributes.get("plate", {}).get("wells", ())
        example = wells[0]["path"] + "/0" if wells else "NAME"
        raise DataError(
            f"is a plate or a group, and not one image. Name an image within it, as in {path.name}/{example}."
        )
    return names


def _lazy_image_file(path: Path, inner: str, letters: str, memory: int) -> ImageFile:
    """Return an image file whose pixels stay in the array at the path `inner` within the store."""
    planes = ChunkedPlanes(path, inner)
    shape = planes.array.shape
    # A damaged array may declare empty chunks. Appending a 0 to its shape makes `require_size` refuse it.
    storage.require_size(shape if planes.chunk_bytes else (*shape, 0), len(planes))
    if _CHUNKS_IN_MEMORY * planes.chunk_bytes > memory:
        raise DataError(f"has chunks of {planes.chunk_bytes / 1e6:,.0f} MB. Raise --memory to eight times that.")
    placeholder = np.broadcast_to(np.zeros((), planes.dtype), shape)  # has the shape and the type, and takes no memory
    return ImageFile(pixels=placeholder, store=planes, axes=letters)


def _read_xml(path: Path, number: int) -> tuple[str | None, dict[str, Any]]:
    """Return the store's OME XML and the fields of `Metadata` that it gives, or (None, {}) without usable XML."""
    try:
        if path.is_dir():
            xml = (path / OME_XML).read_text(encoding="utf-8")
        else:
            with zipfile.ZipFile(path) as zipped:
                xml = zipped.read(zipped_root(zipped.namelist()) + OME_XML).decode()
        return xml, ome.calibration(xml, number)
    except (OSError, KeyError, IndexError, SyntaxError, UnicodeError):
        return None, {}


def _metadata(attributes: dict[str, Any], letters: str, recorded: dict[str, Any]) -> Metadata:
    """Return the metadata from the store's attributes and from `recorded`, the fields that its XML gives.

    A pixel size or a time step is taken from the attributes if the axis has a unit there, and otherwise from the XML.
    """
    image = attributes["multiscales"][0]
    steps: dict[str, Any] = {}
    for axis_index, letter in enumerate(letters):
        if letter == "T":
            steps["frame_seconds"] = axes.frame_seconds(image, axis_index)
        elif letter in _SIZE_FIELDS:
            steps[_SIZE_FIELDS[letter]] = axes.pixel_size(image, axis_index)
    known_steps = {field: step for field, step in steps.items() if step}

    # The attribute "omero" has the channels' display settings. Its labels name any channels that have no name.
    labels = [str(each.get("label", "")) for each in attributes.get("omero", {}).get("channels", ())]
    channels = recorded.get("channels") or [Channel()] * len(labels)
    if len(labels) == len(channels):
        channels = [replace(each, name=each.name or label) for each, label in zip(channels, labels, strict=True)]
    return replace(Metadata(**recorded | known_steps), channels=tuple(channels))


def _losses(path: Path, image_groups: list[str], native: ZarrNative) -> tuple[str, ...]:
    """Return a warning that names what the store holds besides its images, such as labels and tables."""
    group = image_groups[native.image_number]
    first, *others = ome_part(native.attributes)["multiscales"]
    level_folders = {level["path"].strip("/").partition("/")[0] for level in first["datasets"]}
    extras = members_of(path, group) - level_folders  # `members_of` lists the files and folders directly in a group
    if group:
        extras |= members_of(path, "") - set(image_groups)
    if "OME" in extras:  # the folder of the XML, whose other files are lost
        extras.remove("OME")
        kept = {Path(OME_XML).name} if native.xml else set()
        extras |= members_of(path, "OME") - kept
    # Zarr's own metadata files, and clutter such as .DS_Store, are not worth a warning.
    names = sorted(name for name in extras if name not in METADATA_NAMES and not is_disposable(name))
    if others:
        names.append("its other multiscales")
    if not names:
        return ()
    return (f"Only the store's image is kept, and not {archive.listed(names)}. Copy what you need from the input.",)
