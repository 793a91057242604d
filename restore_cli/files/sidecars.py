"""Find sidecar files, which lie beside an image and describe it. They are not copied, so a warning names them."""

import os
from pathlib import Path

from restore_cli.files.names import split_suffix

# The endings that replace the image's suffix, as in scan.prj, and those that follow it, as in scan.tif.aux.xml.
# GDAL's overviews (.ovr) are not listed. They are reduced copies of the blurred image, and should not be carried over.
_AFTER_STEM = (".wld", ".prj", ".tab", ".rpb", ".imd", "_rpc.txt", ".xmp", ".wcs", "_metadata.txt")
_AFTER_SUFFIX = (".aux.xml", ".msk", ".xmp")


def sidecars_of(path: Path) -> list[str]:
    """Return the names of the sidecar files that exist for an image."""
    stem, suffix = split_suffix(path)
    # A world file places the image on a map. For .tif, its suffix is .tfw or .tifw.
    world_files = f".{path.suffix[1:2]}{path.suffix[-1:]}w", f"{path.suffix}w"
    endings = [*world_files, *_AFTER_STEM, *(suffix + ending for ending in _AFTER_SUFFIX)]
    found = []
    for ending in endings:
        for spelling in (ending, ending.lower(), ending.upper()):
            if os.path.isfile(path.parent / (stem + spelling)):  # noqa: PTH113 (unlike Path.is_file, it never raises)
                found.append(stem + spelling)
                break
    return list(dict.fromkeys(found))
