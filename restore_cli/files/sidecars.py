"""Files that lie beside an image and describe it."""

import os
from pathlib import Path

from restore_cli.files.names import split_suffix


def sidecars_of(path: Path) -> list[str]:
    """Their names. Overviews are left out, as they would show the blurred image."""
    stem, suffix = split_suffix(path)
    world = f".{path.suffix[1:2]}{path.suffix[-1:]}w", f"{path.suffix}w", ".wld"
    after_stem = *world, ".prj", ".tab", ".rpb", ".imd", "_rpc.txt", ".xmp", ".wcs", "_metadata.txt"
    endings = [*after_stem, *(suffix + ending for ending in (".aux.xml", ".msk", ".xmp"))]
    found = []
    for ending in endings:
        spellings = (stem + spelt for spelt in (ending, ending.lower(), ending.upper()))
        found += [name for name in spellings if os.path.isfile(path.parent / name)][:1]  # noqa: PTH113 (it never raises)
    return list(dict.fromkeys(found))
