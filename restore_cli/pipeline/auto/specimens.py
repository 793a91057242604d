"""How `auto` recognises a specimen in a file without metadata, and how it asks for optics that a file lacks.

A "specimen" is a fluorescence micrograph. An image's "black" and "white" are a low and a high quantile of its values.
"""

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

PHOTON_LIMITED = "its values are linear, and its noise is that of counted photons"

_DISPLAY_WHITE = np.iinfo(np.uint8).max
# The greatest white level of floats that are meant to run from 0 to 1, with room for noise and overshoot.
_MOST_UNIT_WHITE = 2
# An image with fewer photons than this at its white is not a photograph, even if it has only 8 bits. Where a real
# photograph's noise looks like photon noise, it implies 35,000 photons or more. Confocal images have 14 to 240.
_FEW_PHOTONS = 2000
# An image is sparse if median - black < this * (white - black). Chosen by trial, on three sparse specimens.
_SPARSE_MEDIAN = 0.03

# For each key of `--psf`: the placeholder for its value in an error message, and an example value.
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
    """Tell whether an image of unknown origin is a linear count of photons, and therefore not a photograph.

    `levels` are the black, the median and the white of the `crops`, as fractions of the file's full scale.
    """
    is_origin_known = request.scene or image.has_colours or image.is_srgb or image.instrument in ("camera", "telescope")
    if is_origin_known:
        return False
    black, median, white = levels
    has_wide_range = _has_wide_range(image.units.full_scale, crops, white)
    if given_psf:
        kernel = given_psf.kernels[0]
        if not (has_wide_range and kernel.ndim == 2 and is_round(kernel)):  # an elongated PSF suggests camera shake
            return False
    elif request.psf:  # a named PSF, such as blind or stars, already says what the image is
        return False

    found = photon_noise(crops, noise, black, white)  # None unless the variance is in proportion to the intensity
    if found is None:
        return False
    # `is_gaussian` says that the fine detail in the bright parts is distributed like noise, and not like texture.
    if has_wide_range:
        # That test looks at the brightest quarter of the pixels. In a sparse image even these are mostly background, so
        # the test is waived.
        return found.is_gaussian or median - black < _SPARSE_MEDIAN * (white - black)
    return found.is_gaussian and found.photons < _FEW_PHOTONS


def _has_wide_range(full_scale: float, crops: Sequence[Array], white: float) -> bool:
    """Tell whether the values are unlike a photograph's.

    A photograph has 8-bit integers, or whole numbers up to 255 that are stored as floats, or floats from 0 to 1.
    """
    if full_scale != 1:  # integers; floats have a full scale of 1
        return full_scale > _DISPLAY_WHITE
    if white > _DISPLAY_WHITE:
        return True
    has_fractions = any(np.nanmax(crop % 1, initial=0) > 0 for crop in crops)
    return white > _MOST_UNIT_WHITE and has_fractions


def lack_of_optics(
    kind: str, missing_keys: Sequence[str], *, has_voxel_size: bool, is_known_only_by_noise: bool
) -> DataError:
    """Return the error that asks for the keys of `--psf` that a file lacks, with an example to paste.

    `kind` is the kind of microscope. `is_known_only_by_noise` says that the image was taken for a specimen only
    because of its noise. The message then explains that guess.
    """

    def options(values: dict[str, str], voxel: str) -> str:
        """Write the options to add, with these values for the missing keys and for the voxel size."""
        text = f"--psf {kind}"
        if missing_keys:
            text += ":" + ",".join(f"{key}={values[key]}" for key in dict.fromkeys(missing_keys))
        return text if has_voxel_size else f"{text} --voxel-size {voxel}"

    cause = "The file does not record enough of the optics to compute the PSF."
    if is_known_only_by_noise:
        cause = f"The image seems to be a specimen, since {PHOTON_LIMITED}. Its file lacks the optics."
    return DataError(
        f"{cause} Add {options(_PLACEHOLDERS, 'Z,Y,X')}, with wavelengths in nm and lengths in micrometres. For "
        f"example, paste this and put in your own numbers: {options(_EXAMPLES, '0.3,0.1,0.1')} (the kinds are "
        "widefield, confocal, two-photon and light-sheet). Or give --psf a file of a bead, or --psf beads if the "
        "image has some. If it is not a fluorescence image, add --scene photo, --scene sky or --scene planet."
    )
