"""Read the parts of an input's own file that describe its pixels: flags, variances, errors and weights.

A part is a FITS extension or another named array in the file. `--variance '[ERR]'` means that part of each input. A
"partner" is a FITS extension that belongs to the image being restored, as [ERR,2] does to [SCI,2].
"""

import re
from pathlib import Path

import numpy as np

from restore_cli.errors import DataError
from restore_cli.files import storage
from restore_cli.files.image_file import ImageFile
from restore_cli.files.names import file_of, split_part
from restore_cli.files.reading import Warn, format_of, read_map
from restore_cli.files.storage import Pixels, Planes

# The customary names of extensions that hold standard deviations, and of those that hold inverse variances.
_DEVIATIONS = re.compile(r"ERR(OR)?|SIGMA|STDDEV|RMS")
_WEIGHTS = re.compile(r"WHT|WEIGHTS?|IVAR|INVVAR")


def has_partner(image_file: ImageFile, name: str) -> bool:
    """Tell whether a FITS image has an extension of this name that belongs to it and has its shape."""
    fits_units = image_file.metadata.native_to("FITS")  # the file's header-data units, or None if it is not FITS
    partner = fits_units and fits_units.partners.get(name)
    return bool(partner) and partner.shape == image_file.pixels.shape


def path_of_part(path: Path, image_file: ImageFile, name: str) -> Path:
    """Return the path, with its brackets, of the part `name` that belongs to the image file read from `path`."""
    file = file_of(path)
    fits_units = image_file.metadata.native_to("FITS")
    is_exact = "," in name or name.isdecimal()  # [ERR,2] and [3] name one extension, but [ERR] means the partner
    if fits_units and not is_exact:
        if name.upper() not in fits_units.partners:
            known = ", ".join(f"[{other}]" for other in fits_units.partners)
            suggestion = f"Choose from {known}." if known else "Name a file instead."
            raise DataError(f"{path} has no image [{name}] that belongs to it. {suggestion}")
        name = str(fits_units.partners[name.upper()].number)
    format = format_of(file)
    if format and not format.has_parts:
        raise DataError(f"{file} is a {format.name} file, which has no parts such as [{name}]. Name a file instead.")
    return file.with_name(f"{file.name}[{name}]")


def read_own_variance(path: Path, image_file: ImageFile, name: str, memory: int, warn: Warn) -> Planes:
    """Return the variance from a part of the input. A part named like ERR is squared, and one like WHT is inverted."""
    planes = read_map(path_of_part(path, image_file, name), image_file, memory, "variance", warn)
    power = _power_of(name)
    if power == 1:
        return planes

    def as_variance(values: Pixels) -> Pixels:
        with np.errstate(over="ignore", divide="ignore"):
            return np.where(values > 0, values.astype(np.float64) ** power, np.nan)

    # The same array may be listed for several of the image's planes. Convert each array only once.
    distinct = {id(view): view for view in planes.views}
    on_disk = not storage.stays_in_memory((len(distinct), *planes.shape[1:]), np.float64, memory)
    converted = {key: storage.transformed(view, as_variance, on_disk=on_disk) for key, view in distinct.items()}
    return Planes([converted[id(view)] for view in planes.views])


def doubts_about_variance(path: Path) -> list[str]:
    """Return a warning if --variance names a file's part that seems to hold errors or weights.

    With a file's name, as in `frame.fits[ERR]`, the values are used as they are. Only `[ERR]` alone is converted.
    """
    part = split_part(path)[1] or ""
    power = _power_of(part)
    if power == 1:
        return []
    kind = "standard deviations" if power == 2 else "weights"
    action = "square" if power == 2 else "invert"
    return [
        f"{path} is taken as a variance, although its name suggests {kind}. If it is a part of the input, give "
        f"--variance '[{part}]' without the file's name to {action} it."
    ]


def _power_of(part: str) -> int:
    """Return the power that turns a part's values into variances: 2 for errors, -1 for weights, and otherwise 1."""
    name = part.partition(",")[0].strip().upper()
    if _DEVIATIONS.fullmatch(name):
        return 2
    return -1 if _WEIGHTS.fullmatch(name) else 1
