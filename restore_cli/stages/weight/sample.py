"""A few crops that stand for whole images, so that choosing the weight costs the same at any size.

`draw_sample` surveys the images with evenly spaced crops. Statistics use all the crops, and `Sample.problems` makes
a few of them into small problems for trial solves. Arrays have the shape (channels, depth, rows, columns).

    weight         the factor on the penalty
    survey         all the crops of a sample
    observation    the values of a crop, NaN where a pixel is left out, with their background and inverse variance
    excess         an observation's values less its background
    contrast       the mean absolute difference between neighbouring pixels
    spread         the range of the values without their extremes
    outliers       pixels that stand out more sharply than the blur allows, such as hot pixels
    field          the PSF's variation over the frame, or None if the PSF is the same everywhere
    free boundary  the assumption that the scene beyond a crop is unknown

A constant with no stated source is a heuristic.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from restore_cli.data.stack import WHOLE, Window
from restore_cli.kernels import Array
from restore_cli.model.camera import Photons
from restore_cli.model.observation import Observation, contrast_of, inpainted
from restore_cli.model.problem import Objective, Problem, magnitude_of
from restore_cli.model.varying import blur_for
from restore_cli.settings import Boundary
from restore_cli.stages.finish.clipped import without_rim
from restore_cli.stages.inspect import neighbours
from restore_cli.stages.inspect.outliers import Outliers, find_outliers
from restore_cli.stages.inspect.photons import stabilised
from restore_cli.stages.inspect.survey import crop_windows, spread_over

# Images that together have no more pixels than this are used whole.
_MOST_PIXELS_USED_WHOLE = 300 * 300
# The usual side of a crop, in pixels.
_CROP_SIDE = 136
# Under a large PSF, a crop's side is this many times the PSF's.
_CROP_SIDE_PER_PSF = 4
# The greatest side of a crop, in pixels.
_LARGEST_CROP_SIDE = 512
# The depth, rows and columns of a volume's crop.
_VOLUME_CROP_SHAPE = (32, 64, 64)
# The number of crops in the survey of planes, and in that of volumes.
_PLANE_SURVEY_CROPS = 36
_VOLUME_SURVEY_CROPS = 4

# Trial solves use this many crops of the usual side, or fewer large crops with the same total area.
_SOLVED_CROPS = 4
# The same for a large image.
_SOLVED_CROPS_IF_LARGE = 9
# An image with at least this many pixels is large. Nine crops are a smaller share of such an image than four
# crops are of a 512x512 image.
_LARGE_IMAGE_PIXELS = 1500 * 1500
# The crops to solve are drawn from between these quantiles of the survey's contrasts. Flat crops say little about
# the weight.
_FLATTEST_QUANTILE = 0.25
_BUSIEST_QUANTILE = 0.97
# A crop with less than this fraction of the highest contrast is blank, and is not ranked.
_BLANK_CONTRAST = 1e-6

# Pixels are left out where fitted stars are brighter than this many times the contrast.
_BRIGHT_STAR_CONTRASTS = 20
# The number of times that the values filled into left-out pixels are smoothed.
_FILLING_ROUNDS = 4
# `Sample.values` subsamples each crop with the stride 1 + 2 * (the crop's size // this). The stride is odd, because an
# even stride would keep hitting the same few columns.
_VALUES_PER_STRIDE = 4000
# The spread leaves out the lowest 1 / 200 of the values, and the highest 1 / 200.
_VALUES_PER_EXTREME = 200
# A range below this fraction of the magnitude is only rounding.
_ROUNDING = 1e-12


class Observable(Protocol):
    """An image with its PSF, which is read a window at a time because it may be far larger than memory."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The image's numbers of channels, slices, rows and columns."""

    @property
    def psf(self) -> Array:
        """The PSF, with the same four axes as the image."""

    def observe(self, window: Window) -> Observation:
        """Read a window of the image, as a solver would fit it."""


@dataclass(frozen=True)
class Crop:
    """One window of an image, with the PSF that blurred it."""

    observed: Observation
    psf: Array
    photons: Photons | None = None
    removes_outliers: bool = True  # if False, outliers stay in the values, and count as noise

    @cached_property
    def known(self) -> Array:
        """A mask that is 1 where a pixel has a value, and 0 where it is left out."""
        return np.isfinite(self.observed.values).astype(np.float32)

    @property
    def blur_key(self) -> tuple[object, ...]:
        """A dictionary key that is equal for crops of one shape under one blur."""
        return self.known.shape, self.psf.shape, self.psf.tobytes(), self.observed.field

    @cached_property
    def outliers(self) -> Outliers:
        """The crop's outliers, and its `cleaned` values, in which outliers and left-out pixels are filled in.

        Under photon noise the cleaned values are also transformed to have the same noise everywhere.
        """
        values = inpainted(self.observed.values)  # NaNs are replaced by local means
        if not self.known.all():
            for _ in range(_FILLING_ROUNDS):  # without this smoothing, scattered holes would pass for noise
                values = np.where(self.known > 0, values, neighbours.smoothed(values))
        if self.photons:
            values = stabilised(values, self.photons.camera, self.photons.level)
        if not self.removes_outliers:
            return Outliers(np.zeros(values.shape, bool), values)
        return find_outliers(values, self.psf, least_noise=self.photons.noise if self.photons else 0.0)


@dataclass(frozen=True)
class Sample:
    """The crops from which one weight is chosen, with what is known of their PSF."""

    survey: list[Crop]  # evenly spaced over the images
    boundary: Boundary  # what lies beyond a crop
    pixels: int  # of the whole images
    is_blind: bool = False  # the PSF is a blind estimate
    is_computed: bool = False  # the PSF is that of ideal optics
    masks_outliers: bool = False  # the solve will leave outliers out

    @property
    def is_sharp(self) -> bool:
        """Whether the blind estimate found no blur, so that the image is to be left alone."""
        return self.is_blind and self.survey[0].psf.size == 1

    @property
    def photons(self) -> Photons | None:
        """The camera and the typical intensity under photon noise, or None under Gaussian noise."""
        return self.survey[0].photons

    @property
    def channels(self) -> int:
        """The number of channels in each crop."""
        return len(self.survey[0].known)

    @property
    def is_volume(self) -> bool:
        """Whether the crops have more than one slice."""
        return len(self.survey[0].known[0]) > 1

    @property
    def psf_energy(self) -> float:
        """The sum of the squares of the first channel's PSF: 1 for no blur, and 1 / n for a blur over n pixels."""
        return float(np.sum(self.survey[0].psf[0] ** 2))

    @property
    def outlier_share(self) -> float:
        """The fraction of the surveyed pixels that are outliers."""
        return float(np.mean([crop.outliers.where.mean() for crop in self.survey]))

    def with_outliers_as_noise(self) -> "Sample":
        """Return the same sample, with its outliers counting as noise."""
        return replace(self, survey=[replace(crop, removes_outliers=False) for crop in self.survey])

    @property
    def clipped_share(self) -> float:
        """The fraction of the surveyed pixels that are clipped."""
        shares = []
        for crop in self.survey:
            clipped = crop.observed.clipped  # NaN at every pixel that is not clipped
            shares.append(0 if clipped is None else np.isfinite(clipped).mean())
        return float(np.mean(shares))

    @cached_property
    def values(self) -> Array:
        """A few thousand known values from each crop, less the background, in rising order."""
        subsamples = []
        for crop in self.survey:
            excess = crop.observed.excess.ravel()
            odd_stride = 1 + excess.size // _VALUES_PER_STRIDE * 2
            subsamples.append(excess[::odd_stride])
        values = np.concatenate(subsamples)
        return np.sort(values[np.isfinite(values)])

    @cached_property
    def magnitude(self) -> float:
        """The greatest absolute value, or 1 if the values are all zero or unknown."""
        if not self.values.size:
            return 1.0
        return magnitude_of(self.values) or 1.0

    @cached_property
    def spread(self) -> float:
        """The range of the middle 99% of the values. It is the unit in which the weight is chosen.

        The spread is never zero: it falls back on the range of all the values, and then on their magnitude.
        """
        values = self.values
        if values.size:
            for trimmed in (values.size // _VALUES_PER_EXTREME, 0):
                span = float(values[-1 - trimmed] - values[trimmed])
                if span > _ROUNDING * self.magnitude:
                    return span
        return self.magnitude

    def problems(self, objective: Objective) -> list[Problem]:
        """Return the problems for trial solves: a few crops, divided by the spread.

        Under a free boundary, the crops that share a blur lie side by side in one problem, which is quickest. Under any
        other boundary, each crop is a problem of its own.
        """
        groups: dict[tuple[object, ...], list[Crop]] = {}
        for number, crop in enumerate(self._crops_to_solve()):
            key = crop.blur_key if self.boundary == "free" else (number,)
            groups.setdefault(key, []).append(crop)
        problems = []
        for crops in groups.values():
            # A fit that is not smooth sums absolute residuals, and copes with outliers by itself.
            mosaic = _mosaic(crops, keeps_outliers=not objective.fit.is_smooth)
            blur = blur_for(crops[0].psf, mosaic.field, mosaic.values.shape, self.boundary)
            problems.append(Problem.of(mosaic, blur, objective, self.spread))
        return problems

    def _crops_to_solve(self) -> list[Crop]:
        """Return all of a small survey, or a few crops at evenly spaced ranks of contrast."""
        if sum(crop.known.size for crop in self.survey) <= _MOST_PIXELS_USED_WHOLE:
            return self.survey
        contrasts = [contrast_of(crop.outliers.cleaned / self.spread) for crop in self.survey]
        order = np.argsort(np.array(contrasts, np.float32), kind="stable")
        least_contrast = _BLANK_CONTRAST * max(contrasts)
        ranked = [self.survey[index] for index in order if contrasts[index] >= least_contrast]

        usual_crops = _SOLVED_CROPS_IF_LARGE if self.pixels >= _LARGE_IMAGE_PIXELS else _SOLVED_CROPS
        pixels_per_crop = ranked[-1].known[0].size  # in one channel
        count = max(1, round(usual_crops * _CROP_SIDE**2 / pixels_per_crop))
        ranks = np.linspace(_BUSIEST_QUANTILE, _FLATTEST_QUANTILE, count) * (len(ranked) - 1)
        return [ranked[rank] for rank in np.unique(ranks.round().astype(int))]


def usual_crop_count(image: Observable) -> int:
    """Return how many crops a survey of this image takes, if the memory allows."""
    return _VOLUME_SURVEY_CROPS if image.shape[1] > 1 else _PLANE_SURVEY_CROPS


def draw_sample(
    images: Sequence[Observable], boundary: Boundary, photons: Photons | None = None, crops: int | None = None
) -> Sample:
    """Survey the images that are to share one weight. Small ones are taken whole, and large ones in crops.

    `crops` is roughly the number of crops to take, and defaults to `usual_crop_count`.
    """
    pixels = sum(math.prod(image.shape) for image in images)
    if pixels <= _MOST_PIXELS_USED_WHOLE and len(images) <= _PLANE_SURVEY_CROPS:
        return Sample([_crop(image, WHOLE, photons) for image in images], boundary, pixels)

    count = crops or usual_crop_count(images[0])
    picked = spread_over(images, count)
    crops_per_image = math.ceil(count / len(picked))
    survey = [
        _crop(image, window, photons)
        for image in picked
        for window in crop_windows(image.shape, crop_shape(image), crops_per_image)
    ]
    # Drop the crops that have less than half as many known pixels as the best crop.
    known_shares = [float(crop.known.mean()) for crop in survey]
    usable = [crop for crop, share in zip(survey, known_shares, strict=True) if share >= max(known_shares) / 2]
    # The image's own boundary condition holds only for a crop that is the whole image.
    is_whole = usable[0].known.shape == images[0].shape
    return Sample(usable, boundary if is_whole else "free", pixels)


def _crop(image: Observable, window: Window, photons: Photons | None) -> Crop:
    """Read one crop without its fitted stars. Leave out the steep rims of clipped areas, which would pass for noise."""
    return Crop(_without_stars(without_rim(image.observe(window))), image.psf, photons)


def _without_stars(observed: Observation) -> Observation:
    """Subtract the fitted stars, which say nothing of the weight.

    `observed.starlight` is the blurred image of those stars. The pixels of bright stars are left out, because their
    noise and the errors of their fit remain after the subtraction.
    """
    if observed.starlight is None or observed.background is None:
        return observed
    values = observed.values - observed.starlight
    # `contrast_of` never returns less than a fixed floor, so the values are scaled to about 1 for it, and back after.
    unit = float(observed.starlight.max()) or 1.0
    bright_level = _BRIGHT_STAR_CONTRASTS * unit * contrast_of(inpainted(values) / unit)
    values[observed.starlight > bright_level] = np.nan
    return replace(observed, values=values, background=observed.background - observed.starlight)


def crop_shape(image: Observable) -> tuple[int, ...]:
    """Return the depth, rows and columns of this image's crops."""
    if image.shape[1] > 1:
        return _VOLUME_CROP_SHAPE
    sides = (max(_CROP_SIDE, _CROP_SIDE_PER_PSF * psf_side) for psf_side in image.psf.shape[2:])
    rows, columns = (min(_LARGEST_CROP_SIDE, side) for side in sides)
    return 1, rows, columns


def _mosaic(crops: list[Crop], *, keeps_outliers: bool) -> Observation:
    """Lay crops of one shape out on a nearly square grid, less their background.

    Gaps of left-out pixels, as wide as the PSF, keep the blur of one crop from reaching the next.
    """
    first = crops[0].observed
    channels, depth, height, width = first.values.shape
    grid_columns = math.isqrt(len(crops) - 1) + 1  # the square root, rounded up
    grid_rows = math.ceil(len(crops) / grid_columns)
    step_down = height + crops[0].psf.shape[2]
    step_across = width + crops[0].psf.shape[3]
    shape = (channels, depth, (grid_rows - 1) * step_down + height, (grid_columns - 1) * step_across + width)

    values = np.full(shape, np.nan)
    pixel_weights = None if first.weights is None else np.ones(shape)
    for number, crop in enumerate(crops):
        top = number // grid_columns * step_down
        left = number % grid_columns * step_across
        place = np.s_[..., top : top + height, left : left + width]
        if keeps_outliers:
            values[place] = crop.observed.excess
        else:
            values[place] = np.where(crop.outliers.where, np.nan, crop.observed.excess)
        if pixel_weights is not None:
            pixel_weights[place] = crop.observed.weights
    # The pixels' weights in the fit are passed as the mosaic's inverse variance.
    return Observation(values, pixel_weights, dark=first.dark, scales=first.scales, field=first.field)
