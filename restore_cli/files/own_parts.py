"""Reads the parts of an input's own file that describe its pixels: flags, variances, errors and weights."""

import re
from pathlib import Path

import numpy as np

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.image_file import ImageFile
from restore_cli.files.names import file_of, split_part
from restore_cli.files.reading import Warn, format_of, read_map
from restore_cli.files.storage import Pixels, Planes

_DEVIATIONS = re.compile(r"ERR(OR)?|SIGMA|STDDEV|RMS")
_WEIGHTS = re.compile(r"WHT|WEIGHTS?|IVAR|INVVAR")


def has_partner(image_file: ImageFile, name: str) -> bool:
    """Tell whether a FITS image has an extension of this name that belongs to it and has its shape."""
    around = image_file.metadata.native_to("FITS")
    partner = around and around.partners.get(name)
    return bool(partner) and partner.shape == image_file.pixels.shape


def path_of_part(path: Path, image_file: ImageFile, name: str) -> Path:
    """Return the path, with its brackets, of the part that goes by this name for the picture that `path` holds."""
    file = file_of(path)
    around = image_file.metadata.native_to("FITS")
    if around and "," not in name and not name.isdecimal():
        if name.upper() not in around.partners:
            known = ", ".join(f"[{other}]" for other in around.partners)
            suggestion = f"Choose from {known}." if known else "Name a file instead."
            raise DataError(f"{path} has no image [{name}] that belongs to it. {suggestion}")
        name = str(around.partners[name.upper()].number)
    format = format_of(file)
    if format and not format.has_parts:
        raise DataError(f"{file} is a {format.name} file, which has no parts such as [{name}]. Name a file instead.")
    return file.with_name(f"{file.name}[{name}]")


def read_own_variance(path: Path, image_file: ImageFile, name: str, memory: int, warn: Warn) -> Planes:
    """Return the variance from a part of the input. By its name, an error is squared and a weight inverted."""
    planes = read_map(path_of_part(path, image_file, name), image_file, memory, "variance", warn)
    power = _power_of(name)
    if power == 1:
        return planes

    def as_variance(values: Pixels) -> Pixels:
        with np.errstate(over="ignore", divide="ignore"):
            return np.where(values > 0, values.astype(np.float64) ** power, np.nan)

    distinct = {id(view): view for view in planes.views}
    on_disk = not storage.fits((len(distinct), *planes.shape[1:]), np.float64, memory)
    converted = {key: storage.transformed(view, as_variance, on_disk=on_disk) for key, view in distinct.items()}
    return Planes([converted[id(view)] for view in planes.views])


def doubts_about_variance(path: Path) -> list[str]:
    """Return a warning if a named file's part, which is taken as it is, seems to hold errors or weights."""
    part = split_part(path)[1] or ""
    if _power_of(part) == 1:
        return []
    kind, action = ("standard deviations", "square") if _power_of(part) == 2 else ("weights", "invert")
    return [
        f"{path} is taken as a variance, although its name suggests {kind}. If it is a part of the input, give "
        f"--variance '[{part}]' without the file's name to {action} it."
    ]


def _power_of(part: str) -> int:
    """Return the power of a part's values that is a variance."""
    name = part.partition(",")[0].strip().upper()
    if _DEVIATIONS.fullmatch(name):
        return 2
    return -1 if _WEIGHTS.fullmatch(name) else 1
