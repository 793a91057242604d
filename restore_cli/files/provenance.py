"""Note in an image file's metadata what was done to the image, so that the writer can record it in the output."""

import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import replace

from restore_cli.files.image_file import ImageFile
from restore_cli.files.metadata import Sharpening, Step
from restore_cli.version import __version__

# The brackets that name an array within a file, as in frame.fits[SCI], or in the value [DQ]+auto of --mask.
_PART = re.compile(r"\[[^\[\]]*\](\+auto)?\Z")
# A --psf such as widefield:na=1.4,wavelength=450/520. Its slashes separate the channels' values, and not folders.
_SPECIFICATION = re.compile(r"[A-Za-z-]{2,}:[^/\\=]*(=[^/\\=]*(/[0-9.eE+\s-]*(,[^/\\=]*)?)*)+")


def with_provenance(image_file: ImageFile, arguments: Sequence[str]) -> ImageFile:
    """Return the image file with this version and command added to its history.

    `arguments` are the words that follow `restore`. The folders in their paths are left out, as those may be private.
    """
    words = ["restore", *(_printable(_without_folders(word)) for word in arguments)]
    step = Step(f"restore {__version__}", shlex.join(words))
    return replace(image_file, metadata=replace(image_file.metadata, history=(*image_file.metadata.history, step)))


def with_sharpening(image_file: ImageFile, old_fwhm: float | None = None, new_fwhm: float | None = None) -> ImageFile:
    """Return the image file marked as restored, so that its writer updates the header cards about stars and noise.

    `old_fwhm` and `new_fwhm` are the PSF's full widths at half maximum in pixels, before and after the restoration.
    Give them only if the new width holds everywhere in the output.
    """
    return replace(image_file, metadata=replace(image_file.metadata, sharpening=Sharpening(old_fwhm, new_fwhm)))


def _without_folders(word: str) -> str:
    """Strip the folders from a word that may be a POSIX or Windows path. Any brackets at its end are kept whole."""
    if _SPECIFICATION.fullmatch(word) and not os.path.lexists(word):
        return word
    part = _PART.search(word)
    end = part.start() if part else len(word)
    return re.split(r"[/\\]", word[:end].rstrip("/\\"))[-1] + word[end:]


def _printable(text: str) -> str:
    """Escape control characters and undecodable bytes, which no header can hold."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in text)
