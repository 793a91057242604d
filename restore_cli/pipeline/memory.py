"""Estimates the memory that each stage needs, and refuses a stage that would exceed `--memory`.

The solver's own needs are in `tile_sizes.py`. The figures here are peaks measured with tracemalloc on photographs, star
fields and stacks, rounded up. `make bench ONLY=memory` checks them against the resident memory of whole runs.

A "recording" is one channel of one frame, or a frame's jointly solved colours. The search for the penalty's weight
works on small crops of the recordings.
"""

import ctypes
import math
import platform
from collections.abc import Sequence

from restore_cli.data.image import Image
from restore_cli.data.tiles import Tile
from restore_cli.errors import ShortOfMemory
from restore_cli.model.psf import Derived
from restore_cli.model.psf.spec import FITTED
from restore_cli.stages.inspect.frames import MOST_PIXELS_FOR_STARS, MOST_VOXELS
from restore_cli.stages.inspect.recording import Recording
from restore_cli.stages.weight.sample import crop_shape, usual_crop_count

_MB = 10**6

SCIPY_BYTES = 40 * _MB  # for the parts of SciPy that deriving a PSF or fitting stars imports; never freed

_STAR_SEARCH_BYTES = 10 * _MB
_STAR_SEARCH_BYTES_PER_PIXEL = 28
_BEADS_BYTES = 20 * _MB
_BEADS_BYTES_PER_VOXEL = 70
_BLIND_BYTES = 85 * _MB  # blind estimation works on crops, so this part does not grow with the image
_BLIND_BYTES_PER_PIXEL = 8
_PLANET_BYTES_PER_PIXEL = 24
_APERTURE_BYTES = 90 * _MB  # to fit the numerical aperture to the image
_OPTICS_BYTES = 20 * _MB  # to compute a PSF from known optics

_CONFIDENCE_BYTES_PER_PIXEL = 20
_NETWORK_BYTES_PER_PIXEL = 70
_NETWORK_PIXELS = 960 * 960  # the most pixels that the confidence network takes at once

_STAR_TILE_BYTES = 30 * _MB  # for the small images of single stars that are drawn at once
_STAR_TILE_BYTES_PER_PIXEL = 600  # at one star per 130 pixels, nearly the densest field that can be detected
_STAR_COLOUR_BYTES_PER_PIXEL = 40  # the five planes of doubles that are held for each further colour

# A search for the weight holds all its crops, and the Fourier transforms of one crop, padded by the PSF's size.
_CROP_BYTES_PER_PIXEL = 110
_WEIGHTED_CROP_BYTES_PER_PIXEL = 180  # if the pixels have unequal variances, a background or stars
_TRANSFORM_BYTES_PER_VOXEL = 120
_FEWEST_CROPS = 4  # for a 2-D image; a volume may be left with a single crop

# The options of glibc's `mallopt`, from malloc.h, and the size from which a block goes straight back to the system.
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_LARGE_BLOCK = 2**18


def require_memory(needed: int, available: int, work: str, suggestion: str = "") -> None:
    """Refuse a stage that needs more bytes than are available.

    `work` names the stage as the subject of a sentence, and `suggestion` is an optional sentence to end the message.
    """
    if needed > available:
        raise ShortOfMemory(
            f"{work} needs {needed / _MB:,.0f} MB, and the memory limit leaves it {max(available, 0) / _MB:,.0f} MB. "
            f"Raise --memory by {math.ceil((needed - available) / _MB):,} MB or more. {suggestion}".rstrip()
        )


def star_search_bytes(image: Image) -> int:
    """Return the memory for finding the stars of one plane."""
    pixels = min(math.prod(image.stack.shape[1:]), MOST_PIXELS_FOR_STARS)
    return _STAR_SEARCH_BYTES + _STAR_SEARCH_BYTES_PER_PIXEL * pixels


def psf_bytes(spec: Derived, image: Image) -> int:
    """Return the memory for estimating or computing this PSF."""
    pixels = math.prod(image.stack.shape[1:])
    if spec.name == "stars":
        return star_search_bytes(image)
    if spec.name == "beads":
        return _BEADS_BYTES + _BEADS_BYTES_PER_VOXEL * min(image.depth * pixels, MOST_VOXELS)
    if spec.name == "planet":
        return _BLIND_BYTES + _PLANET_BYTES_PER_PIXEL * min(pixels, MOST_VOXELS)
    if spec.name == "blind":
        return _BLIND_BYTES + _BLIND_BYTES_PER_PIXEL * min(pixels, MOST_VOXELS)
    # Any other PSF is computed from a microscope's optics.
    return _APERTURE_BYTES if spec.values.get("na") == FITTED else _OPTICS_BYTES


def confidence_bytes(pixels: int) -> int:
    """Return the memory for the confidence map of a frame. `pixels` counts them after any downsampling."""
    return _CONFIDENCE_BYTES_PER_PIXEL * pixels + _NETWORK_BYTES_PER_PIXEL * min(pixels, _NETWORK_PIXELS)


def star_tile_bytes(tiles: Sequence[Tile], colours: int = 1) -> int:
    """Return the memory for fitting the stars of the largest of these tiles, in this many colours."""
    per_pixel = _STAR_TILE_BYTES_PER_PIXEL + _STAR_COLOUR_BYTES_PER_PIXEL * (colours - 1)
    return _STAR_TILE_BYTES + per_pixel * max(math.prod(tile.shape) for tile in tiles)


def search_bytes(recordings: Sequence[Recording], crop_count: int) -> int:
    """Return the memory for choosing the weight of these recordings from this many crops."""
    first = recordings[0]
    channels, *sides = first.shape
    crop = [min(side, most) for side, most in zip(sides, crop_shape(first), strict=True)]
    padded = [side + taps - 1 for side, taps in zip(crop, first.psf.shape[1:], strict=True)]
    is_plain = not (first.photons or first.variance or first.stars) and first.background is None
    per_pixel = _CROP_BYTES_PER_PIXEL if is_plain else _WEIGHTED_CROP_BYTES_PER_PIXEL
    # No more crops are taken than would cover the recordings.
    crops_to_cover = math.prod(math.ceil(side / length) for side, length in zip(sides[1:], crop[1:], strict=True))
    pixels = min(crop_count, len(recordings) * crops_to_cover) * math.prod(crop)
    return channels * (per_pixel * pixels + _TRANSFORM_BYTES_PER_VOXEL * math.prod(padded))


def crops_that_fit(recordings: Sequence[Recording], available: int, *, may_shrink: bool) -> int:
    """Return how many crops a search for the weight may take, and raise if they need more than `available` bytes.

    The count is the usual one, unless `may_shrink` allows it to be reduced to fit.
    """
    crop_count = usual_crop_count(recordings[0])
    is_plane = recordings[0].shape[1] == 1
    fewest = _FEWEST_CROPS if is_plane else 1
    while may_shrink and crop_count > fewest and search_bytes(recordings, crop_count) > available:
        crop_count -= 1
    require_memory(search_bytes(recordings, crop_count), available, "Choosing the weight")
    return crop_count


def return_freed_memory() -> None:
    """Make glibc hand large blocks back as soon as they are freed, for the rest of the process.

    This is slower than reusing the blocks. But under a tight limit, the memory that one stage has freed must not add to
    the next stage's peak.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_ARENA_MAX, 1)  # one heap for all the threads, so that each can reuse what another has freed
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGE_BLOCK)
