"""Compute the PSF of a fluorescence microscope from its optics.

`diffraction.py` gives the pupil function, the aberration and the intensity h(r, z) of a lens's focus, at the distance r
from the axis and the height z above the best focus. With h_em at the emission wavelength and h_ex at the laser's, the
four kinds of microscope have these PSFs:

    widefield      h_em
    confocal       h_ex (h_em * pinhole), where * is a convolution within each slice and the pinhole is a disc
    two-photon     h_ex^2
    light-sheet    h_em 2^(-(2z / sheet)^2), for a Gaussian sheet whose full width at half maximum is `sheet`

The PSF is evaluated at several points across each pixel and averaged, as a camera's pixel does. Along z it is sampled
once per slice. The result has the axes (depth, row, column), with the best focus at the index size // 2.

Lengths are in micrometres, except that wavelengths are in nanometres. "FWHM" is the full width at half maximum of an
unaberrated focus. Constants with no stated source are heuristics.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.model.circulant import fast_length
from restore_cli.model.psf.channel import AXIAL_SECTION
from restore_cli.model.psf.diffraction import Optics
from restore_cli.model.psf.extent import widefield_extent
from restore_cli.model.psf.shapes import require_size

Voxel = tuple[float, float, float]  # a voxel's depth, height and width, in micrometres

# The keys of --psf that each kind of microscope requires, and how an error message describes them.
NEEDED = {
    "widefield": ("na", "wavelength", "index"),
    "confocal": ("na", "wavelength", "index"),
    "two-photon": ("na", "excitation", "index"),
    "light-sheet": ("na", "wavelength", "index", "sheet"),
}
_MEANINGS = {
    "na": "the numerical aperture",
    "wavelength": "the emission wavelength in nm",
    "index": "the immersion medium's refractive index (1 for air, 1.33 for water, 1.515 for oil)",
    "excitation": "the laser's wavelength in nm",
    "sheet": "the light sheet's thickness at half maximum, in micrometres",
}

# The defaults for a confocal microscope.
_STOKES_RATIO = 520 / 488  # the emission wavelength over the laser's, as for fluorescein under a 488 nm laser
_USUAL_PINHOLE = 1.0  # the diameter in Airy units; one unit is the diameter of the focus's first dark ring
_LEAST_PINHOLE_RADIUS = 1e-9  # micrometres; even the smallest pinhole includes the subpixel on the axis

# The default size of the PSF. Widefield and light-sheet PSFs are larger, to hold the cones of out-of-focus light.
_WIDTH_IN_FWHMS = {"widefield": 72.0, "confocal": 10.0, "two-photon": 10.0, "light-sheet": 72.0}  # lateral
_DEPTH_IN_FWHMS = {"widefield": 48.0, "confocal": 8.0, "two-photon": 8.0, "light-sheet": 48.0}  # axial
_SHEET_DEPTH = 3.0  # the greatest default depth for a light sheet, in thicknesses of the sheet
_PLANE_WIDTH = 36  # lateral FWHMs; the greatest default width of a PSF of one slice, which has no cones
_CORE_WIDTH = 16  # lateral FWHMs; the focus and its rings, which neither a small frame nor a thin sheet cuts off

# The sampling.
_SUBPIXELS_PER_FWHM = 6
_MOST_SUBPIXELS = 15  # along a side of a pixel
_RADII_PER_FWHM = 20  # samples of h along r; the subpixels are interpolated between them
_MOST_RADII = 4000
_COARSEST_SAMPLING = 3  # times the Nyquist spacing; larger voxels cause a warning


class _Size(NamedTuple):
    """The size of a PSF in voxels, and any warning that it is too small."""

    planes: int
    rows: int
    columns: int
    warnings: list[str]


def optical_psf(
    kind: str, values: dict[str, float], voxel: Voxel | None, stack: tuple[int, ...] | None
) -> tuple[Array, list[str]]:
    """Return a microscope's PSF, which is not yet scaled to a sum of 1, and any warnings for the user.

    `kind` is a key of `NEEDED`, and `values` has the numbers from --psf or the file, such as na and wavelength.
    `stack` is the shape (depth, rows, columns) of the image to be restored, or None if there is no image. It limits the
    PSF's default size. A `UsageError` is raised if a value is missing or impossible, or if `voxel` is None.
    """
    for key in NEEDED[kind]:
        if key not in values:
            raise UsageError(f"The PSF {kind} needs {key}=, {_MEANINGS[key]}. No file records it, so add it to --psf.")
    if voxel is None:
        raise UsageError(
            f"The PSF {kind} needs the voxel size, which no file records. Give --voxel-size Z,Y,X in micrometres."
        )
    if AXIAL_SECTION in values:  # a key that marks the image as an XZ scan
        return _axial_section(kind, values, voxel, stack)

    optics = _optics_at(values["excitation" if kind == "two-photon" else "wavelength"], values)
    size = _choose_size(kind, values, optics, voxel, stack)
    require_size([size.planes, size.rows, size.columns])
    warnings = _sampling_warnings(optics, voxel, is_volume=size.planes > 1) + size.warnings
    return _sample(kind, values, optics, voxel, size), warnings


def _optics_at(wavelength: float, values: dict[str, float]) -> Optics:
    """Return the lens and the sample at one wavelength. By default the sample's index is the immersion medium's."""
    return Optics(
        na=values["na"],
        wavelength=wavelength,
        index=values["index"],
        sample_index=values.get("sample-index", values["index"]),
        depth=values.get("depth", 0.0),
    )


def _choose_size(
    kind: str, values: dict[str, float], optics: Optics, voxel: Voxel, stack: tuple[int, ...] | None
) -> _Size:
    """Choose the PSF's depth and width, unless the keys `planes` and `size` give them."""
    slice_spacing, pixel_height, pixel_width = voxel
    width_in_fwhms = _WIDTH_IN_FWHMS[kind]
    depth_in_fwhms = _DEPTH_IN_FWHMS[kind]
    if kind == "light-sheet":  # nothing is lit outside the sheet, so the cones end there
        depth_in_fwhms = min(depth_in_fwhms, _SHEET_DEPTH * values["sheet"] / optics.axial_fwhm)
        cone_width = depth_in_fwhms * optics.axial_fwhm * optics.na / optics.index  # roughly, at the PSF's end slices
        width_in_fwhms = min(width_in_fwhms, _CORE_WIDTH + cone_width / optics.lateral_fwhm)

    planes = int(values.get("planes") or _odd_count(depth_in_fwhms * optics.axial_fwhm / slice_spacing))
    # The stack's depth limits the default `planes`. It overrides the user's `planes` only if the stack has one slice.
    if stack and ("planes" not in values or stack[0] == 1):
        reach = 3 * stack[0] // 4  # each way, the PSF reaches through at most three quarters of the stack
        planes = min(planes, 2 * reach + 1)

    if planes == 1:
        width_in_fwhms = min(width_in_fwhms, _PLANE_WIDTH)
    if stack:
        # Limit the width to the frame's. Light that spreads further is almost uniform, and is costly to model.
        frame_width = min(stack[1:]) * min(pixel_height, pixel_width)
        width_in_fwhms = min(width_in_fwhms, max(frame_width / optics.lateral_fwhm, _CORE_WIDTH))
    width = width_in_fwhms * optics.lateral_fwhm

    warnings: list[str] = []
    is_size_given = "size" in values or "planes" in values
    if kind == "widefield" and stack and planes > 1 and not is_size_given:
        # Widen the PSF until it holds about as much of a point's flux as the stack does.
        width, warnings = widefield_extent(width, planes, sine=optics.na / optics.index, voxel=voxel, stack=stack)
    rows = int(values.get("size") or _odd_count(width / pixel_height))
    columns = int(values.get("size") or _odd_count(width / pixel_width))
    return _Size(planes, rows, columns, warnings)


def _odd_count(steps: float) -> int:
    """Return the smallest odd number of samples that spans at least this many intervals."""
    return 2 * math.ceil(steps / 2) + 1


def _sample(kind: str, values: dict[str, float], optics: Optics, voxel: Voxel, size: _Size) -> Array:
    """Evaluate the PSF on subpixels, one slice at a time, and average it over each pixel."""
    slice_spacing, pixel_height, pixel_width = voxel
    # `subpixels` is the number along each side of a pixel.
    subpixels = _odd_count(_SUBPIXELS_PER_FWHM * max(pixel_height, pixel_width) / optics.lateral_fwhm)
    subpixels = min(subpixels, _MOST_SUBPIXELS)
    y = _subpixel_centres(size.rows, subpixels, pixel_height)
    x = _subpixel_centres(size.columns, subpixels, pixel_width)
    distance = np.hypot(y[:, None], x)  # of each subpixel from the axis
    direction = values.get("direction", 1)  # -1 for a stack whose slices run towards the coverslip
    heights = (np.arange(size.planes) - size.planes // 2) * slice_spacing * direction

    # The focus is symmetric about the axis, so each slice is interpolated from one radial profile.
    radius_count = min(int(_RADII_PER_FWHM * distance.max() / optics.lateral_fwhm) + 2, _MOST_RADII)
    radii = np.linspace(0, distance.max(), radius_count)
    profiles = optics.intensity(radii, heights)
    if kind == "two-photon":
        profiles = profiles**2
    elif kind == "light-sheet":
        profiles *= 0.5 ** ((2 * heights[:, None] / values["sheet"]) ** 2)
    elif kind == "confocal":
        laser = _optics_at(values.get("excitation", optics.wavelength / _STOKES_RATIO), values)
        laser_profiles = laser.intensity(radii, heights)
        pinhole_radius = optics.pinhole_radius(values.get("pinhole", _USUAL_PINHOLE))
        pinhole = distance <= max(pinhole_radius, _LEAST_PINHOLE_RADIUS)

    psf = np.empty((size.planes, size.rows, size.columns))
    for z, profile in enumerate(profiles):
        on_subpixels = np.interp(distance, radii, profile)
        if kind == "confocal":
            on_subpixels = np.interp(distance, radii, laser_profiles[z]) * _through_pinhole(on_subpixels, pinhole)
        psf[z] = on_subpixels.reshape(size.rows, subpixels, size.columns, subpixels).mean(axis=(1, 3))
    return psf


def _subpixel_centres(pixels: int, subpixels: int, pixel_size: float) -> Array:
    """Return the coordinates of the subpixels along one axis, from the centre of the pixel at pixels // 2."""
    origin = pixels // 2 * subpixels + subpixels // 2
    return (np.arange(pixels * subpixels) - origin) * pixel_size / subpixels


def _through_pinhole(emission: Array, pinhole: NDArray[np.bool_]) -> Array:
    """Convolve a slice of h_em with the pinhole, which gives the flux detected from a point at each position."""
    rows, columns = emission.shape
    padded_shape = [fast_length(2 * rows), fast_length(2 * columns)]
    spectrum = np.fft.rfft2(emission, padded_shape) * np.fft.rfft2(pinhole, padded_shape)
    convolved = np.fft.irfft2(spectrum, padded_shape)
    # The FFT's result is shifted by the index of the pinhole's centre, so the crop starts there.
    top, left = np.rint(np.argwhere(pinhole).mean(axis=0)).astype(int)
    return np.maximum(convolved[top : top + rows, left : left + columns], 0)


def _axial_section(
    kind: str, values: dict[str, float], voxel: Voxel, stack: tuple[int, ...] | None
) -> tuple[Array, list[str]]:
    """Return the PSF of an XZ scan, whose rows are depths: the section through the focus along the optical axis."""
    _, row_step, column_step = voxel
    # Compute a volume whose depth is the scan's rows, and whose two lateral axes are like the scan's columns.
    volume_stack = (stack[1], stack[2], stack[2]) if stack else None
    volume_voxel = (row_step, column_step, column_step)
    volume_values = {key: value for key, value in values.items() if key != AXIAL_SECTION}
    volume, warnings = optical_psf(kind, volume_values, volume_voxel, volume_stack)
    section = volume[:, volume.shape[1] // 2]  # with the axes (depth, column)
    return section[None], warnings


def _sampling_warnings(optics: Optics, voxel: Voxel, *, is_volume: bool) -> list[str]:
    """Warn if the voxels are far larger than the Nyquist spacing, which usually means that their unit is wrong."""

    def check(size: float, nyquist: float, direction: str) -> list[str]:
        if size <= _COARSEST_SAMPLING * nyquist:
            return []
        return [
            f"The voxels measure {size:g} um {direction}, which is {size / nyquist:.0f} times the Nyquist spacing of "
            f"{nyquist:.2g} um for these optics, so there is little to restore. Check --voxel-size, which is Z,Y,X in "
            "micrometres."
        ]

    warnings = check(max(voxel[1:]), optics.lateral_nyquist, "across")
    if is_volume:
        warnings += check(voxel[0], optics.axial_nyquist, "in depth")
    return warnings
