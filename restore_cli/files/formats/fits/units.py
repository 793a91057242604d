"""The units of a FITS file: where each lies, whether it is whole, and which one a name in brackets means."""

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

BLOCK = 2880
_EXTENSION = b"XTENSION"
_PIECE_BYTES = 2**22


class Partner(NamedTuple):
    """Another image of the file that belongs to the one that is restored, as its errors do."""

    number: int
    shape: tuple[int, ...]


@dataclass(frozen=True)
class Surroundings:
    """The header of the image that is restored, and the bytes of the units before and after it."""

    before: bytes
    header: Any
    after: bytes
    partners: dict[str, Partner] = field(default_factory=dict)  # by their names


def contents(path: Path, memory: int) -> bytes:
    """Unpacked, if the file is gzipped."""
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(GZIP_MARK) else file
        data = io.BytesIO()
        while piece := stream.read(_PIECE_BYTES):
            if data.tell() + len(piece) > memory:
                raise ShortOfMemory(
                    "is larger than the memory allows. Raise --memory, or convert it to TIFF, which is read piece "
                    "by piece."
                )
            data.write(piece)
    return data.getvalue()


def extents(data: bytes) -> list[slice]:
    """Each unit's bytes. Many cameras leave out the last one's padding, so that alone may be missing."""
    found = []
    with fits.open(io.BytesIO(data), disable_image_compression=True, do_not_scale_image_data=True) as file:
        for number, unit in enumerate(file):
            if not hasattr(unit, "fileinfo"):
                raise DataError(f"departs from the FITS standard in unit {number}. Run fitsverify to see how.")
            place = unit.fileinfo()
            if place["datLoc"] + unit.size > len(data):
                raise EOFError(f"it ends within unit {number}")
            found.append(slice(place["hdrLoc"], place["datLoc"] + place["datSpan"]))
    rest = data[found[-1].stop :][: len(_EXTENSION)]
    if rest and _EXTENSION.startswith(rest):  # astropy stops quietly at a header that it cannot finish
        raise EOFError(f"the header of unit {len(found)} is incomplete")
    return found


def choose(units: Sequence[Any], part: str | None, name: str) -> tuple[int, tuple[str, ...]]:
    """The number of the image that `part` means, by default the first; and a warning if there was a choice."""
    images = [at for at, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2 and min(unit.shape)]
    if not images:
        raise DataError("holds no image, only tables or spectra. Name a FITS file with a 2-D image.")
    if part is None:
        if len(images) == 1:
            return images[0], ()
        first, second = (_label(units, at) for at in images[:2])
        return images[0], (
            f"Only the first of the file's {len(images)} images, {first}, is used. Name another as in {name}{second}.",
        )
    named = [at for at in range(len(units)) if _is_meant(units[at], at, part)]
    if not named or named[0] not in images:
        fault = "is not an image" if named else "names no unit of the file"
        raise DataError(f"{fault}. Choose from {listed([_label(units, at) for at in images])}.")
    if len(named) > 1:
        return named[0], (f"{len(named)} units have that name, and {_label(units, named[0])} is used.",)
    return named[0], ()


def partners_of(units: Sequence[Any], number: int) -> dict[str, Partner]:
    """Return, for each other name in the file, the image that goes with this one.

    A file of several detectors repeats each name, and pairs the units by EXTVER, or failing that by their order.
    """
    by_name: dict[str, list[int]] = {}
    for at, unit in enumerate(units):
        by_name.setdefault(str(unit.name).upper(), []).append(at)
    namesakes = by_name.pop(str(units[number].name).upper())
    has_versions = len({units[at].ver for at in namesakes}) == len(namesakes)
    partners = {}
    for name, numbers in by_name.items():
        matching = [at for at in numbers if has_versions and units[at].ver == units[number].ver]
        if len(matching) != 1:
            matching = [numbers[namesakes.index(number)]] if len(numbers) == len(namesakes) else []
        if name and matching and units[matching[0]].is_image and len(units[matching[0]].shape) >= 2:
            partners[name] = Partner(matching[0], tuple(units[matching[0]].shape))
    return partners


def values_of(header: Any) -> dict[str, Any]:
    """Return the value of each keyword's first card, unless that is malformed."""
    values: dict[str, Any] = {}
    for card in header.cards:
        with suppress(fits.VerifyError):
            values.setdefault(card.keyword, card.value)
    return values


def with_others_changed(around: Surroundings, change: Callable[[Any], bytes | None]) -> Surroundings:
    """Replace each other unit by the bytes that `change` makes of it, unless that is None. Its data are not scaled."""

    def changed(data: bytes, first: int) -> bytes:
        with fits.open(io.BytesIO(data), memmap=False, do_not_scale_image_data=True, uint=False) as file:
            pairs = list(zip(file, extents(data), strict=True))[first:]
            return b"".join(change(unit) or data[extent] for unit, extent in pairs)

    stand_in = fits.PrimaryHDU().header.tostring().encode()  # extensions cannot be opened without one
    before = around.before and changed(around.before, 0)
    return replace(around, before=before, after=around.after and changed(stand_in + around.after, 1))


def image_bytes(unit: Any, stored: Any) -> bytes:
    """Return an image's unit with these numbers in place of its own, uncompressed, under the same scaling."""
    header = unit.header.copy()
    is_primary = isinstance(unit, fits.PrimaryHDU)
    new = (fits.PrimaryHDU if is_primary else fits.ImageHDU)(stored, header, do_not_scale_image_data=True)
    for key in ("BSCALE", "BZERO"):
        if key in unit.header:
            new.header[key] = unit.header[key]
    if is_primary:
        new.header.set("EXTEND", True, after=f"NAXIS{stored.ndim}")
    new.verify("silentfix+ignore")
    renew_checksums(new, unit.header)
    data = stored.astype(stored.dtype.newbyteorder(">")).tobytes()
    return bytes(new.header.tostring().encode("ascii", "replace") + data + bytes(-len(data) % BLOCK))


def renew_checksums(unit: Any, old_header: Any) -> None:
    """Give a unit the kinds of checksum that its old header had."""
    if "CHECKSUM" in old_header:
        unit.add_checksum(when="")
    elif "DATASUM" in old_header:
        unit.add_datasum(when="")


def _is_meant(unit: Any, number: int, part: str) -> bool:
    if part.isdecimal():
        return int(part) == number
    name, _, version = (word.strip().strip("'\"").upper() for word in part.partition(","))
    has_name = name == str(unit.name).upper() or (name == "PRIMARY" and number == 0)
    return bool(name) and has_name and version in ("", str(unit.ver))


def _label(units: Sequence[Any], number: int) -> str:
    """The shortest of the usual names that means this unit alone."""
    unit = units[number]
    for part in (str(unit.name), f"{unit.name},{unit.ver}"):
        if [at for at, other in enumerate(units) if _is_meant(other, at, part)] == [number]:
            return f"[{part}]"
    return f"[{number}]"
