"""A microscope's PSF from its optics: the vectorial integral of Richards and Wolf, averaged over each pixel.

A sample whose index differs from the immersion's adds Fresnel's losses and, at depth, spherical aberration (Gibson and
Lanni). The PSF is centred on its brightest slice. Lengths are in micrometres, but wavelengths in nanometres.
"""

import math
from dataclasses import dataclass

import numpy as np

from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.model.circulant import fast_length
from restore_cli.model.psf.channel import AXIAL_SECTION
from restore_cli.model.psf.extent import widefield_extent
from restore_cli.model.psf.shapes import require_size

Voxel = tuple[float, float, float]  # depth, height and width

_WAVELENGTHS, _INDICES = (150, 3000), (1.0, 2.0)
# The default extent, in widths of the focus across and in depth. A widefield PSF's cones never end.
_EXTENTS = {"widefield": (72.0, 48.0), "confocal": (10.0, 8.0), "two-photon": (10.0, 8.0), "light-sheet": (72.0, 48.0)}
_SHEET_EXTENT = 3.0  # times its thickness
_STOKES_SHIFT = 520 / 488  # that of fluorescein, for a laser that is not recorded
NEEDED = dict.fromkeys(("widefield", "confocal"), ("na", "wavelength", "index")) | {
    "two-photon": ("na", "excitation", "index"),
    "light-sheet": ("na", "wavelength", "index", "sheet"),
}
_FOCAL_EXTENT, _LEAST_EXTENT = 36, 16
_SAMPLES_PER_WIDTH, _MOST_SUBPIXELS = 6, 15
_COARSEST = 3  # times Nyquist's spacing
_HINTS = {
    "na": "the numerical aperture",
    "wavelength": "the emission wavelength in nm",
    "index": "the immersion's refractive index: 1 for air, 1.33 for water, 1.515 for oil",
    "excitation": "the laser's wavelength in nm",
    "sheet": "the sheet's thickness at half its height, in micrometres",
}


@dataclass(frozen=True)
class Optics:
    na: float
    wavelength: float
    index: float
    sample_index: float
    depth: float

    def __post_init__(self) -> None:
        if not _WAVELENGTHS[0] <= self.wavelength <= _WAVELENGTHS[1]:
            raise UsageError(f"A wavelength of {self.wavelength:g} nm is not light. Give it in nm, such as 520.")
        if not all(_INDICES[0] <= index <= _INDICES[1] for index in (self.index, self.sample_index)):
            raise UsageError("A refractive index lies between 1 and 2: 1 for air, 1.33 for water, 1.515 for oil.")
        if not 0.01 <= self.na < self.index:
            raise UsageError(
                f"An aperture of {self.na:g} is impossible in a medium of index {self.index:g}: na must be below the "
                "index. Check both; oil has 1.515."
            )

    @property
    def width(self) -> float:
        """Of the focus, at half its height."""
        return 0.51e-3 * self.wavelength / self.na

    @property
    def length(self) -> float:
        return 0.88e-3 * self.wavelength / (self.index - math.sqrt(self.index**2 - self.na**2))

    def intensity(self, radii: Array, heights: Array) -> Array:
        """By height above the best focus, and by distance from the axis."""
        focus = 0.0
        if self.depth and self.sample_index != self.index:
            shift = self.depth * (self.index / self.sample_index - 1)
            tried = shift + np.linspace(-1, 1, 801) * (2 * abs(shift) + self.length)
            focus = float(tried[self._integral(np.zeros(1), tried)[:, 0].argmax()])
        return self._integral(radii, focus + heights)

    def _integral(self, radii: Array, heights: Array) -> Array:
        from scipy.special import j0, j1

        k, outer, inner = 2e3 * np.pi / self.wavelength, self.index, self.sample_index
        turns = k * (self.na * radii.max() + outer * (np.abs(heights).max() + 2 * self.depth * abs(outer - inner)))
        count = int(min(100 + 2 * turns, 20000))
        angles = (np.arange(count) + 0.5) / count * math.asin(self.na / outer)
        sin, cos = np.sin(angles), np.cos(angles)
        sin_in = outer * sin / inner
        cos_in = np.sqrt(1 - sin_in**2 + 0j)  # imaginary beyond the critical angle, where the wave decays
        s, p = 2 * outer * cos / (outer * cos + inner * cos_in), 2 * outer * cos / (inner * cos + outer * cos_in)
        path = self.depth * inner * cos_in - np.outer(heights + self.depth, outer * cos)
        wave = np.sqrt(cos) * sin * np.exp(1j * k * path)
        phase = np.maximum(k * outer * np.outer(sin, radii), 1e-9)
        first, second = j0(phase), j1(phase)
        fields = (
            (s + p * cos_in, first),
            (math.sqrt(2) * p * sin_in, second),
            (s - p * cos_in, 2 * second / phase - first),
        )
        total: Array = np.sum([np.abs((wave * factor) @ bessel) ** 2 for factor, bessel in fields], axis=0)
        return total / count**2


def optical_psf(
    kind: str, values: dict[str, float], voxel: Voxel | None, stack: tuple[int, ...] | None
) -> tuple[Array, list[str]]:
    """For a stack of this depth, height and width, or of any; and any warning."""
    for key in NEEDED[kind]:
        if key not in values:
            raise UsageError(f"The PSF {kind} needs {key}=, {_HINTS[key]}. No file records it, so add it to --psf.")
    if voxel is None:
        raise UsageError(
            f"The PSF {kind} needs the voxels' size, which no file records. Give --voxel-size Z,Y,X in um."
        )
    if AXIAL_SECTION in values:
        return _axial_section(kind, values, voxel, stack)
    medium = values["index"], values.get("sample-index", values["index"]), values.get("depth", 0.0)
    emission = Optics(values["na"], values["excitation" if kind == "two-photon" else "wavelength"], *medium)
    across, deep = _EXTENTS[kind]
    if kind == "light-sheet":  # the cones end with the sheet
        deep = min(deep, _SHEET_EXTENT * values["sheet"] / emission.length)
        across = min(across, _LEAST_EXTENT + deep * emission.length * emission.na / emission.index / emission.width)
    planes = int(values.get("planes") or 2 * math.ceil(deep * emission.length / voxel[0] / 2) + 1)
    if stack and ("planes" not in values or stack[0] == 1):
        planes = min(planes, 3 * stack[0] // 4 * 2 + 1)
    across = across if planes > 1 else min(across, _FOCAL_EXTENT)
    if stack:  # light from further than the frame is wide arrives nearly even, and costs dearly
        across = min(across, max(min(stack[1:]) * min(voxel[1:]) / emission.width, _LEAST_EXTENT))
    width, warnings = across * emission.width, _sampling_warnings(emission, voxel, is_volume=planes > 1)
    if kind == "widefield" and stack and planes > 1 and not {"size", "planes"} & values.keys():
        width, too_small = widefield_extent(width, planes, emission.na / emission.index, voxel, stack)
        warnings += too_small
    sides = [int(values.get("size") or 2 * math.ceil(width / step / 2) + 1) for step in voxel[1:]]
    parts = min(2 * math.ceil(_SAMPLES_PER_WIDTH * max(voxel[1:]) / emission.width / 2) + 1, _MOST_SUBPIXELS)
    require_size([planes, *sides])
    down, right = (
        (np.arange(side * parts) - side // 2 * parts - parts // 2) * step / parts
        for side, step in zip(sides, voxel[1:], strict=True)
    )
    distance, heights = np.hypot(down[:, None], right), (np.arange(planes) - planes // 2) * voxel[0]
    heights = heights * values.get("direction", 1)  # -1 for a stack that runs towards the coverslip
    radii = np.linspace(0, distance.max(), min(int(20 * distance.max() / emission.width) + 2, 4000))
    profiles = emission.intensity(radii, heights) ** (2 if kind == "two-photon" else 1)
    if kind == "light-sheet":
        profiles *= 0.5 ** ((2 * heights[:, None] / values["sheet"]) ** 2)
    if kind == "confocal":
        laser = values.get("excitation", emission.wavelength / _STOKES_SHIFT)
        lit = Optics(values["na"], laser, *medium).intensity(radii, heights)
        pinhole = distance <= max(values.get("pinhole", 1.0) * 0.61e-3 * emission.wavelength / emission.na, 1e-9)
    psf = np.empty((planes, *sides))
    for z, profile in enumerate(profiles):
        fine = np.interp(distance, radii, profile)
        if kind == "confocal":
            fine = np.interp(distance, radii, lit[z]) * _through(fine, pinhole)
        psf[z] = fine.reshape(sides[0], parts, sides[1], parts).mean(axis=(1, 3))
    return psf, warnings


def _axial_section(
    kind: str, values: dict[str, float], voxel: Voxel, stack: tuple[int, ...] | None
) -> tuple[Array, list[str]]:
    """Return the PSF of an XZ scan, whose rows are depths: the section through the focus along the optical axis."""
    _, row_step, column_step = voxel
    upright_stack = (stack[1], stack[2], stack[2]) if stack else None
    volume_values = {key: value for key, value in values.items() if key != AXIAL_SECTION}
    volume, warnings = optical_psf(kind, volume_values, (row_step, column_step, column_step), upright_stack)
    return volume[None, :, volume.shape[1] // 2], warnings


def _through(light: Array, pinhole: np.ndarray[tuple[int, ...], np.dtype[np.bool_]]) -> Array:
    """What passes the pinhole from a point at each place."""
    shape = [fast_length(2 * side) for side in light.shape]
    passed = np.fft.irfft2(np.fft.rfft2(light, shape) * np.fft.rfft2(pinhole, shape), shape)
    top, left = np.rint(np.argwhere(pinhole).mean(axis=0)).astype(int)
    return np.maximum(passed[top : top + light.shape[0], left : left + light.shape[1]], 0)


def _sampling_warnings(optics: Optics, voxel: Voxel, *, is_volume: bool) -> list[str]:
    axes = [("across", max(voxel[1:]), 0.25e-3 * optics.wavelength / optics.na)]
    if is_volume:
        axes.append(("in depth", voxel[0], optics.length / 0.88 / 2))
    return [
        f"The voxels measure {size:g} um {way}, {size / nyquist:.0f} times Nyquist's {nyquist:.2g} um for these "
        "optics, so there is little to restore. Check --voxel-size, which is Z,Y,X in micrometres."
        for way, size, nyquist in axes
        if size > _COARSEST * nyquist
    ]
