"""Handle the header-and-data units (HDUs) of a FITS file: where each lies, whether it is whole, and which one is meant.

A unit is known by its number, with 0 for the primary one, or by its EXTNAME and EXTVER. Astropy's objects for units and
headers have no type annotations, so they are `Any` here.
"""

import gzip
import io
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from astropy.io import fits

from restore_cli.errors import DataError, ShortOfMemory
from restore_cli.files.formats import GZIP_MARK
from restore_cli.files.formats.archive import listed

_BLOCK_BYTES = 2880  # every header and every data array is padded to a multiple of this
_EXTENSION_START = b"XTENSION"  # the first keyword of every unit but the primary one
_READ_BYTES = 2**22  # a file is read in pieces of this size, so that unzipping can stop before the memory is full


class Partner(NamedTuple):
    """An image that accompanies the restored image in the same file, such as a map of its errors or flags."""

    number: int  # of its unit
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Surroundings:
    """The rest of a FITS file, which is kept so that the file can be written back around the restored pixels."""

    before: bytes  # the units before the image
    header: Any  # the image's own header
    after: bytes  # the units after the image
    partners: dict[str, Partner] = field(default_factory=dict)  # by EXTNAME, in capitals


def read_bytes(path: Path, memory: int) -> bytes:
    """Return a file's bytes, decompressed if it is gzipped. More than `memory` bytes are refused."""
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MARK) else file
        data = io.BytesIO()
        for piece in iter(lambda: stream.read(_READ_BYTES), b""):
            if data.tell() + len(piece) > memory:
                raise ShortOfMemory(
                    "is larger than the memory allows. Raise --memory, or convert it to TIFF, which is read piece "
                    "by piece."
                )
            data.write(piece)
    return data.getvalue()


def byte_ranges(data: bytes) -> list[slice]:
    """Return the range of each unit in a file's bytes, with its padding, and raise an error if any is cut short.

    Many cameras leave out the last unit's padding, so the last range may reach beyond the data.
    """
    ranges = []
    with fits.open(io.BytesIO(data), disable_image_compression=True, do_not_scale_image_data=True) as file:
        for number, unit in enumerate(file):
            if not hasattr(unit, "fileinfo"):
                raise DataError(f"departs from the FITS standard in unit {number}. Run fitsverify to see how.")
            info = unit.fileinfo()
            if info["datLoc"] + unit.size > len(data):
                raise EOFError(f"it ends within unit {number}")
            ranges.append(slice(info["hdrLoc"], info["datLoc"] + info["datSpan"]))
    end = ranges[-1].stop
    rest = data[end : end + len(_EXTENSION_START)]
    # Astropy silently ignores a truncated last header. Look for "XTENSION", or a prefix of it, after the last unit.
    if rest and _EXTENSION_START.startswith(rest):
        raise EOFError(f"the header of unit {len(ranges)} is incomplete")
    return ranges


def choose_image(units: Sequence[Any], part: str | None, file_name: str) -> tuple[int, tuple[str, ...]]:
    """Return the number of the unit to read, and a warning if the choice is ambiguous.

    `part` is the text in brackets after the file's name, as in `frame.fits[SCI,2]`. None chooses the first image.
    """
    images = [number for number, unit in enumerate(units) if _is_image(unit) and min(unit.shape) != 0]
    if not images:
        raise DataError("holds no image, only tables or spectra. Name a FITS file with a 2-D image.")
    if part is None:
        if len(images) == 1:
            return images[0], ()
        warning = (
            f"Only the first of the file's {len(images)} images, {_label(units, images[0])}, is used. "
            f"Name another as in {file_name}{_label(units, images[1])}."
        )
        return images[0], (warning,)

    named = _numbers_named(units, part)
    if not named or named[0] not in images:
        # The caller puts the file's name, with its brackets, in front of this message.
        fault = "is not an image" if named else "names no unit of the file"
        raise DataError(f"{fault}. Choose from {listed([_label(units, number) for number in images])}.")
    if len(named) > 1:
        return named[0], (f"{len(named)} units have that name, and {_label(units, named[0])} is used.",)
    return named[0], ()


def partners_of(units: Sequence[Any], number: int) -> dict[str, Partner]:
    """Return, for each other EXTNAME in the file, the image that goes with the unit of this number.

    A file of several detectors repeats each name: SCI, ERR, SCI, ERR. The units are then paired by EXTVER, or failing
    that by their order, so that the second ERR goes with the second SCI.
    """
    numbers_by_name: dict[str, list[int]] = {}
    for index, unit in enumerate(units):
        numbers_by_name.setdefault(str(unit.name).upper(), []).append(index)
    # Take out the units that have the image's name, the image included, so that only the other names remain.
    namesakes = numbers_by_name.pop(str(units[number].name).upper())
    # EXTVER can pair the units only if no two of the namesakes have the same EXTVER.
    has_versions = len({units[namesake].ver for namesake in namesakes}) == len(namesakes)

    partners = {}
    for name, candidates in numbers_by_name.items():
        of_same_version = [other for other in candidates if has_versions and units[other].ver == units[number].ver]
        if len(of_same_version) == 1:
            partner = of_same_version[0]
        elif len(candidates) == len(namesakes):
            partner = candidates[namesakes.index(number)]
        else:
            continue
        if name and _is_image(units[partner]):
            partners[name] = Partner(partner, tuple(units[partner].shape))
    return partners


def values_of(header: Any) -> dict[str, Any]:
    """Return the value of each keyword's first card, skipping malformed cards."""
    values: dict[str, Any] = {}
    for card in header.cards:
        with suppress(fits.VerifyError):
            values.setdefault(card.keyword, card.value)
    return values


def change_other_units(surroundings: Surroundings, change: Callable[[Any], bytes | None]) -> Surroundings:
    """Return the surroundings with `change` applied to each unit before and after the image.

    `change` gets a unit with its stored, unscaled data. It returns the unit's new bytes, or None to keep the unit.
    """

    def change_units(data: bytes, first: int) -> bytes:
        """Return the bytes of the units from the number `first` on, after the change."""
        with fits.open(io.BytesIO(data), memmap=False, do_not_scale_image_data=True, uint=False) as file:
            units_and_ranges = list(zip(file, byte_ranges(data), strict=True))[first:]
            return b"".join(change(unit) or data[byte_range] for unit, byte_range in units_and_ranges)

    before = change_units(surroundings.before, first=0) if surroundings.before else b""
    empty_primary = fits.PrimaryHDU().header.tostring().encode()  # astropy needs a primary unit before extensions
    after = change_units(empty_primary + surroundings.after, first=1) if surroundings.after else b""
    return replace(surroundings, before=before, after=after)


def image_bytes(unit: Any, stored: Any) -> bytes:
    """Return the bytes of an image unit whose data are replaced by the array `stored`.

    The result is uncompressed, and keeps the unit's BSCALE and BZERO.
    """
    is_primary = isinstance(unit, fits.PrimaryHDU)
    unit_class = fits.PrimaryHDU if is_primary else fits.ImageHDU
    new_unit = unit_class(stored, unit.header.copy(), do_not_scale_image_data=True)
    for key in ("BSCALE", "BZERO"):  # astropy's constructor drops these two cards
        if key in unit.header:
            new_unit.header[key] = unit.header[key]
    if is_primary:
        new_unit.header.set("EXTEND", True, after=f"NAXIS{stored.ndim}")
    new_unit.verify("silentfix+ignore")  # repair the cards that astropy can, and accept the rest
    renew_checksums(new_unit, unit.header)
    data: bytes = stored.astype(stored.dtype.newbyteorder(">")).tobytes()
    header: bytes = new_unit.header.tostring().encode("ascii", "replace")
    return header + data + padding_after(len(data))


def padding_after(size: int) -> bytes:
    """Return the zeros that fill the last block of a data array of `size` bytes."""
    return bytes(-size % _BLOCK_BYTES)


def renew_checksums(unit: Any, old_header: Any) -> None:
    """Give a unit the kinds of checksum that its old header had, without a time stamp."""
    if "CHECKSUM" in old_header:
        unit.add_checksum(when="")
    elif "DATASUM" in old_header:
        unit.add_datasum(when="")


def _is_image(unit: Any) -> bool:
    """Say whether a unit holds an array with rows and columns, and not a table or a spectrum."""
    return bool(unit.is_image) and len(unit.shape) >= 2


def _numbers_named(units: Sequence[Any], part: str) -> list[int]:
    """Return the numbers of the units that a text in brackets means: "NUMBER", "EXTNAME" or "EXTNAME,EXTVER"."""
    if part.isdecimal():
        return [int(part)] if int(part) < len(units) else []
    name, _, version = (word.strip().strip("'\"").upper() for word in part.partition(","))
    numbers = []
    for number, unit in enumerate(units):
        has_name = name == str(unit.name).upper() or (name == "PRIMARY" and number == 0)
        if name and has_name and version in ("", str(unit.ver)):
            numbers.append(number)
    return numbers


def _label(units: Sequence[Any], number: int) -> str:
    """Return the first of "[EXTNAME]", "[EXTNAME,EXTVER]" and "[NUMBER]" that means this unit alone."""
    unit = units[number]
    for part in (str(unit.name), f"{unit.name},{unit.ver}"):
        if _numbers_named(units, part) == [number]:
            return f"[{part}]"
    return f"[{number}]"
