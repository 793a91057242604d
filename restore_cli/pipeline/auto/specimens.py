"""How `auto` recognises a specimen in a file without metadata, and how it asks for optics that a file lacks."""

from collections.abc import Sequence

import numpy as np

from restore_cli.data.image import Image
from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.model.psf import Psf
from restore_cli.model.psf.figures import is_round
from restore_cli.options.request import Request
from restore_cli.stages.inspect.noise import Noise
from restore_cli.stages.inspect.photon_limit import photon_noise

PHOTON_LIMITED = "it is linear, and its noise is that of counted photons"

_DISPLAY_WHITE = np.iinfo(np.uint8).max
_MOST_UNIT_WHITE = 2  # of floats that are meant to run from 0 to 1, with room for noise and overshoot
# An image with fewer photons than this at its white is no photograph, whatever its type. Real photographs whose noise
# passes for that of photons imply 35,000 and more, and confocal images have 14 to 240.
_FEW_PHOTONS = 2000
# An image is sparse if its median lies within this fraction of its range from black. Its brightest quarter is then
# mostly empty too, so the test for Gaussian noise says nothing. Chosen by trial, on three sparse specimens.
_SPARSE_MEDIAN = 0.03

# For each key of `--psf`: what stands for its value in a message, and the value in that message's example.
_PLACEHOLDERS = {"na": "NA", "wavelength": "NM", "excitation": "NM", "index": "INDEX", "sheet": "THICKNESS"}
_EXAMPLES = {"na": "1.2", "wavelength": "520", "excitation": "920", "index": "1.33", "sheet": "3"}


def is_photon_limited(
    image: Image,
    request: Request,
    given_psf: Psf | None,
    crops: Sequence[Array],
    noise: Noise,
    levels: tuple[float, float, float],
) -> bool:
    """Tell whether an image that nothing else explains is a linear count of photons, and so is no photograph.

    `levels` are the black, the median and the white of the `crops`, in working units.
    """
    is_explained = request.scene or image.has_colours or image.is_srgb or image.instrument in ("camera", "telescope")
    if is_explained:
        return False
    black, median, white = levels
    is_deep = _is_deep(image.units.full_scale, crops, white)
    if given_psf:
        kernel = given_psf.kernels[0]
        if not (is_deep and kernel.ndim == 2 and is_round(kernel)):  # a streak is a camera's
            return False
    elif request.psf:  # its name says what the image is taken for
        return False

    found = photon_noise(crops, noise, black, white)
    if found is None:
        return False
    if is_deep:
        return found.is_gaussian or median - black < _SPARSE_MEDIAN * (white - black)
    return found.is_gaussian and found.photons < _FEW_PHOTONS


def _is_deep(full_scale: float, crops: Sequence[Array], white: float) -> bool:
    """Tell whether the values are unlike a photograph's: not of 8 bits, even as floats, nor floats from 0 to 1."""
    if full_scale != 1:
        return full_scale > _DISPLAY_WHITE
    if white > _DISPLAY_WHITE:
        return True
    has_fractions = any(np.nanmax(crop % 1, initial=0) > 0 for crop in crops)
    return white > _MOST_UNIT_WHITE and has_fractions


def lack_of_optics(kind: str, missing_keys: Sequence[str], *, has_voxel_size: bool, is_plain: bool) -> DataError:
    """Make the error that asks for these keys of `--psf`. A file `is_plain` if only its noise marks a specimen."""

    def options(values: dict[str, str], voxel: str) -> str:
        text = f"--psf {kind}"
        if missing_keys:
            text += ":" + ",".join(f"{key}={values[key]}" for key in dict.fromkeys(missing_keys))
        return text if has_voxel_size else f"{text} --voxel-size {voxel}"

    cause = "Too little of the optics is recorded to compute the PSF."
    if is_plain:
        cause = f"The image seems to be a specimen, since {PHOTON_LIMITED}. Its file lacks the optics."
    return DataError(
        f"{cause} Add {options(_PLACEHOLDERS, 'Z,Y,X')}, with wavelengths in nm and lengths in micrometres. For "
        f"example, paste this and put in your own numbers: {options(_EXAMPLES, '0.3,0.1,0.1')} (the kinds are "
        "widefield, confocal, two-photon and light-sheet). Or give --psf a file of a bead, or --psf beads if the "
        "image has some. If it is no fluorescence image, add --scene photo, --scene sky or --scene planet."
    )
