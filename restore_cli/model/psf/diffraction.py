"""The intensity near the focus of a microscope's objective, by the vectorial diffraction integral.

    NA        the numerical aperture
    n1, n2    the refractive indices of the immersion medium and of the sample
    d         the depth of the point source below the coverslip
    z         the defocus: the depth at which the lens is nominally focused, minus d
    r         the distance from the optical axis
    k         2 pi / wavelength, in a vacuum
    a1, a2    a ray's angles to the axis in the two media, with n1 sin a1 = n2 sin a2

The pupil function of an aplanatic lens is P = sqrt(cos a1) exp(i k W) for sin a1 <= NA / n1. Its aberration is the
optical path difference

    W = d n2 cos a2 - (z + d) n1 cos a1,

which is plain defocus if n1 = n2, and otherwise includes a spherical aberration that grows with the depth. The
coverslip is assumed to be the one that the lens is designed for. The interface between the media transmits the two
polarisations with Fresnel's coefficients

    ts = 2 n1 cos a1 / (n1 cos a1 + n2 cos a2),      tp = 2 n1 cos a1 / (n2 cos a1 + n1 cos a2).

For unpolarised light the intensity is symmetric about the axis, and equals |I0|^2 + 2 |I1|^2 + |I2|^2, with

    I0 = integral of P (ts + tp cos a2) J0(k n1 r sin a1) sin a1 da1
    I1 = integral of P (tp sin a2)      J1(k n1 r sin a1) sin a1 da1
    I2 = integral of P (ts - tp cos a2) J2(k n1 r sin a1) sin a1 da1,

where J0, J1 and J2 are Bessel functions. Lengths are in micrometres, except that wavelengths are in nanometres.

Sources: for the integrals, Richards and Wolf, "Electromagnetic diffraction in optical systems. II. Structure of the
image field in an aplanatic system" (1959), doi:10.1098/rspa.1959.0200. For W, Gibson and Lanni, "Experimental test of
an analytical model of aberration in an oil-immersion objective lens used in three-dimensional light microscopy" (1991),
doi:10.1364/JOSAA.8.001601.
"""

import math
from dataclasses import dataclass

import numpy as np

from restore_cli.errors import UsageError
from restore_cli.kernels import Array

# The values that are accepted. The limits are generous, and serve to catch a wrong unit.
_SHORTEST_WAVELENGTH = 150  # nm
_LONGEST_WAVELENGTH = 3000  # nm
_LEAST_INDEX = 1.0
_GREATEST_INDEX = 2.0
_LEAST_NA = 0.01

# The scales of the focus, by scalar diffraction theory. The factor 1e-3 turns a wavelength in nm into micrometres.
_LATERAL_FWHM = 0.51e-3  # times wavelength / NA: the Airy pattern's full width at half maximum
_AIRY_RADIUS = 0.61e-3  # times wavelength / NA: the radius of its first dark ring
_LATERAL_NYQUIST = 0.25e-3  # times wavelength / NA: half the period of the highest frequency, 2 NA / wavelength

# Along the axis, the shortest period in the image is wavelength / (n1 - sqrt(n1^2 - NA^2)). The focus's full width at
# half maximum is 0.88 of that period, and the Nyquist spacing is half of the period.
_AXIAL_FWHM_IN_PERIODS = 0.88
_MICROMETRES_PER_NM = 1e-3

# The integrals use the midpoint rule. The number of angles grows with the integrand's phase. These are heuristics.
_LEAST_ANGLES = 100
_ANGLES_PER_RADIAN = 2  # of the integrand's phase
_MOST_ANGLES = 20000
_FOCUS_TRIALS = 801  # the values of z among which the brightest is sought
_LEAST_BESSEL_ARGUMENT = 1e-9  # this avoids 0 / 0 on the axis


@dataclass(frozen=True)
class Optics:
    """An objective lens and a sample, at one wavelength.

    An impossible wavelength, refractive index or aperture raises a `UsageError`. The depth is not checked here.
    """

    na: float
    wavelength: float  # nm, in a vacuum
    index: float  # n1, of the immersion medium
    sample_index: float  # n2
    depth: float  # d, in micrometres

    def __post_init__(self) -> None:
        if not _SHORTEST_WAVELENGTH <= self.wavelength <= _LONGEST_WAVELENGTH:
            raise UsageError(
                f"A wavelength of {self.wavelength:g} nm is outside the range from {_SHORTEST_WAVELENGTH} to "
                f"{_LONGEST_WAVELENGTH} nm. Give it in nm, such as 520."
            )
        if not all(_LEAST_INDEX <= index <= _GREATEST_INDEX for index in (self.index, self.sample_index)):
            raise UsageError("A refractive index must lie between 1 and 2. Air has 1, water 1.33 and oil 1.515.")
        if not _LEAST_NA <= self.na < self.index:
            raise UsageError(
                f"An aperture of {self.na:g} is impossible in a medium of index {self.index:g}: na must be at least "
                f"{_LEAST_NA} and below the index. Check both values. Oil has an index of 1.515."
            )

    @property
    def lateral_fwhm(self) -> float:
        """The full width at half maximum of an unaberrated focus, across the axis, in micrometres."""
        return _LATERAL_FWHM * self.wavelength / self.na

    @property
    def axial_fwhm(self) -> float:
        """The full width at half maximum of an unaberrated focus, along the axis, in micrometres."""
        axial_aperture = self.index - math.sqrt(self.index**2 - self.na**2)  # shortest period = wavelength / this
        return _AXIAL_FWHM_IN_PERIODS * _MICROMETRES_PER_NM * self.wavelength / axial_aperture

    @property
    def lateral_nyquist(self) -> float:
        """The largest pixel that samples a widefield image without aliasing, in micrometres."""
        return _LATERAL_NYQUIST * self.wavelength / self.na

    @property
    def axial_nyquist(self) -> float:
        """The largest spacing of the slices that samples a widefield stack without aliasing, in micrometres."""
        shortest_period = self.axial_fwhm / _AXIAL_FWHM_IN_PERIODS
        return shortest_period / 2

    def pinhole_radius(self, airy_units: float) -> float:
        """Return the radius in the sample, in micrometres, of a pinhole whose diameter is `airy_units`."""
        return airy_units * _AIRY_RADIUS * self.wavelength / self.na

    def intensity(self, radii: Array, heights: Array) -> Array:
        """Return the intensity in arbitrary units, with the shape (heights, radii).

        `radii` are values of r. `heights` are values of z, measured from the brightest point on the axis.
        """
        return self._integral(radii, self._best_focus() + heights)

    def _best_focus(self) -> float:
        """Find the z at which the intensity on the axis peaks. That z is 0 unless the two indices differ."""
        if not self.depth or self.sample_index == self.index:
            return 0.0
        paraxial_shift = self.depth * (self.index / self.sample_index - 1)
        search_radius = 2 * abs(paraxial_shift) + self.axial_fwhm
        trials = paraxial_shift + np.linspace(-1, 1, _FOCUS_TRIALS) * search_radius
        on_axis = self._integral(np.zeros(1), trials)[:, 0]
        return float(trials[on_axis.argmax()])

    def _integral(self, r: Array, z: Array) -> Array:
        """Return |I0|^2 + 2 |I1|^2 + |I2|^2, up to a constant factor, with the shape (z, r)."""
        from scipy.special import j0, j1

        k = 2e3 * np.pi / self.wavelength  # radians per micrometre, for a wavelength in nm
        n1, n2 = self.index, self.sample_index
        d = self.depth

        # The integrand's phase varies with the radius, the defocus and the mismatch of the indices. This rough bound
        # only sets the number of angles, and its term for the mismatch is a heuristic.
        mismatch = 2 * d * abs(n1 - n2)
        greatest_phase = k * (self.na * r.max() + n1 * (np.abs(z).max() + mismatch))
        angle_count = int(min(_LEAST_ANGLES + _ANGLES_PER_RADIAN * greatest_phase, _MOST_ANGLES))
        a1 = (np.arange(angle_count) + 0.5) / angle_count * math.asin(self.na / n1)
        sin1, cos1 = np.sin(a1), np.cos(a1)
        sin2 = n1 * sin1 / n2
        cos2 = np.sqrt(1 - sin2**2 + 0j)  # imaginary beyond the critical angle, where the wave is evanescent
        ts = 2 * n1 * cos1 / (n1 * cos1 + n2 * cos2)
        tp = 2 * n1 * cos1 / (n2 * cos1 + n1 * cos2)

        # The next two arrays have the shape (z, angle).
        path_difference = d * n2 * cos2 - np.outer(z + d, n1 * cos1)  # W
        pupil = np.sqrt(cos1) * sin1 * np.exp(1j * k * path_difference)  # P sin a1

        # The Bessel functions have the shape (angle, r).
        argument = np.maximum(k * n1 * np.outer(sin1, r), _LEAST_BESSEL_ARGUMENT)
        bessel0 = j0(argument)
        bessel1 = j1(argument)
        bessel2 = 2 * bessel1 / argument - bessel0  # by the recurrence between orders

        def squared_integral(polarisation: Array, bessel: Array) -> Array:
            squared: Array = np.abs((pupil * polarisation) @ bessel) ** 2
            return squared

        total = squared_integral(ts + tp * cos2, bessel0)  # |I0|^2
        total += squared_integral(math.sqrt(2) * tp * sin2, bessel1)  # 2 |I1|^2
        total += squared_integral(ts - tp * cos2, bessel2)  # |I2|^2
        # Each integral is its sum times the step in a1, which is in proportion to 1 / angle_count.
        return total / angle_count**2
