"""Tells which of a plane's sources are stars, before any PSF is known.

`point_sources.find_sources` takes the commonest width to be that of a point source. In a deep field, the commonest
sources are galaxies. But nothing in the sky is narrower than a star. A bright, narrower source therefore shows that the
commonest sources are not stars, provided that it looks like a star itself. A star has wings (light just outside the
core), which a cosmic ray or a hot pixel lacks. It has only a faint skirt (light further out), unlike a galaxy.

FWHM is the full width at half maximum. The constants were chosen by trial on real and simulated frames.
"""

from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.stages.psf.cutouts import cut_out
from restore_cli.stages.psf.point_sources import DetectedPeaks, PointSources, choose_point_sources, detect_and_outline

# This many sources of one shape are taken for stars. If there are fewer, each must look like a star by itself.
ENOUGH_STARS = 3

# A source is narrower than the others if its FWHM is below this fraction of theirs.
_NARROWER = 0.8
# Such a narrower source is called a rival. The widths of faint sources are unreliable, so a rival counts only if
# its height > this * (the height of the third brightest source of the commonest width).
_BRIGHT_SHARE = 0.1
# A rival's height must also be this many sigmas of the noise. Its width is then known to about 5%.
_LEAST_RIVAL_SIGMAS = 15
# The noise is measured on one row in this many.
_NOISE_ROW_STEP = 4
# Bright sources whose widths agree to this fraction form a stellar locus: a group of one shape. Galaxies vary more.
_LOCUS_TOLERANCE = 0.06
# The number of the brightest similar sources in which a locus is sought. More than half must belong to the locus.
_LOCUS_SOURCES = 7
# The least FWHM, in pixels, at which a lone star can be told from a cosmic ray or an interpolated hot pixel.
_LEAST_LONE_FWHM = 1.8
# The greatest ratio of a lone star's length to its width.
_MOST_ELONGATION = 1.3
# The least `wings` of a star, as `_Surroundings` defines them. A Gaussian has 0.012.
_LEAST_WINGS = 0.006
# The greatest `skirt` of a star. A Moffat profile with a beta as low as 1.5 has 0.016.
_MOST_SKIRT = 0.04
# The radii, in FWHM, of the rings in which the wings, the skirt and the sky are measured.
_WING_RING = (1.0, 1.5)
_SKIRT_RING = (2.0, 3.0)
_SKY_RING = (5.0, 6.0)


class _Surroundings(NamedTuple):
    """The intensities around a source, as fractions of its height above the sky."""

    wings: float  # the median in the ring of the wings, less that in the ring of the skirt
    skirt: float  # the median in the ring of the skirt, less the sky


def find_stars(plane: Array) -> PointSources:
    """Find the stars of a plane, which is NaN where a pixel is left out or clipped.

    The result's `chosen` holds the stars' indices among its `peaks`, and may be empty.
    """
    detected = detect_and_outline(plane[None])
    sources = choose_point_sources(detected)
    if not sources.chosen:
        return sources

    rival = _narrower_star(plane, detected, sources)
    if rival is not None:  # choose again, with the rival's width as that of a point source
        sources = choose_point_sources(detected, detected.outlines[rival].widths)
    elif len(sources.chosen) >= 2 * ENOUGH_STARS:
        return sources

    # Check each source, since one galaxy among a few stars would spoil their average.
    stars = [index for index in sources.chosen if _looks_like_a_star(plane, detected, index)]
    check_leaves_too_few = len(stars) < ENOUGH_STARS <= len(sources.chosen)
    if rival is None and check_leaves_too_few and _is_a_locus(detected, sources):
        return sources  # the sources all have the same odd shape, such as a trail or a ring, so that shape is the PSF
    return sources._replace(chosen=stars)


def _narrower_star(plane: Array, detected: DetectedPeaks, sources: PointSources) -> int | None:
    """Return the index of a bright star that is clearly narrower than the chosen sources, or None if there is none."""
    third_brightest = sources.chosen[:ENOUGH_STARS][-1]  # or the faintest, if there are fewer than three
    least_height = _BRIGHT_SHARE * detected.heights[third_brightest]
    greatest_width = _NARROWER * _mean_width(sources.fwhm)
    if _is_a_locus(detected, sources):  # a locus is overruled only by an equally bright, far narrower source
        least_height = detected.heights[third_brightest]
        greatest_width *= _NARROWER
    differences = np.diff(plane[::_NOISE_ROW_STEP])  # these have sqrt(2) times the noise of a pixel
    differences = differences[np.isfinite(differences)]
    if differences.size:
        least_height = max(least_height, _LEAST_RIVAL_SIGMAS * robust_sigma(differences) / np.sqrt(2))

    widths = {index: _mean_width(outline.widths) for index, outline in detected.outlines.items()}
    rivals = [
        index for index, width in widths.items() if width < greatest_width and detected.heights[index] > least_height
    ]
    # Take the brightest star-like rival, unless another star-like rival is clearly narrower. The very narrowest would
    # be a poor choice, since noise makes some faint stars seem narrow. `rivals` runs from the brightest down.
    for index in rivals:
        is_narrowest = all(
            widths[other] > _NARROWER * widths[index] or not _looks_like_a_star(plane, detected, other)
            for other in rivals
        )
        if is_narrowest and _looks_like_a_star(plane, detected, index):
            return index
    return None


def _is_a_locus(detected: DetectedPeaks, sources: PointSources) -> bool:
    """Tell whether most of the brightest chosen sources have one and the same shape."""
    widths = np.array([detected.outlines[index].widths[1:] for index in sources.chosen[:_LOCUS_SOURCES]])
    agrees = (np.abs(widths / np.median(widths, axis=0) - 1) < _LOCUS_TOLERANCE).all(axis=1)
    return int(agrees.sum()) >= max(ENOUGH_STARS, len(widths) // 2 + 1)


def _looks_like_a_star(plane: Array, detected: DetectedPeaks, index: int) -> bool:
    """Tell whether a source is round, with more wings than a cosmic ray and less skirt than a galaxy."""
    narrow, wide = sorted(detected.outlines[index].widths[1:])
    if narrow < _LEAST_LONE_FWHM or wide > _MOST_ELONGATION * narrow:
        return False
    around = _surroundings(plane, detected.peaks[index, 1:], _mean_width(detected.outlines[index].widths))
    return around.wings > _LEAST_WINGS and around.skirt < _MOST_SKIRT


def _surroundings(plane: Array, centre: Array, fwhm: float) -> _Surroundings:
    """Measure a source's wings and skirt by the medians of rings, which are robust to slopes and neighbours."""
    pixel = np.rint(centre).astype(np.intp)
    reach = int(_SKY_RING[1] * fwhm) + 1
    cutout = cut_out(plane, pixel, reach)
    radii = np.hypot(*(np.indices(cutout.shape) - reach - (centre - pixel)[:, None, None])) / fwhm

    def level(ring: tuple[float, float]) -> float:
        values = cutout[(radii >= ring[0]) & (radii < ring[1]) & np.isfinite(cutout)]
        return float(np.median(values)) if values.size else np.nan

    sky = level(_SKY_RING)
    skirt = level(_SKIRT_RING)
    height = float(np.nanmax(cutout[radii < 1])) - sky
    if not height > 0:
        return _Surroundings(wings=0.0, skirt=np.inf)
    return _Surroundings(wings=(level(_WING_RING) - skirt) / height, skirt=(skirt - sky) / height)


def _mean_width(widths: Array) -> float:
    """Return the geometric mean of the two lateral widths, from those along (depth, rows, columns)."""
    return float(np.sqrt(widths[1] * widths[2]))
