"""Divides an image into the recordings that are solved one by one, and says which share a weight or a camera.

recording    one volume that is solved as a whole, with its PSF; a 2-D frame is a volume of depth 1
detector     the recordings that share one camera: all the colours of a colour image, or one channel in every frame
flaws        pixels to leave out: those clipped at the `ceiling`, a constant `margin`, `lost` (blank) slices, etc.
findings     a detector's noise and flaws, as measured before the PSF was known
weight       the factor on the penalty
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.stack import slabs
from restore_cli.data.volume import Volume
from restore_cli.errors import DataError, UsageError
from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.differences import Scales
from restore_cli.model.psf import Psf, stacked
from restore_cli.model.psf.figures import width_of
from restore_cli.options.request import Request
from restore_cli.stages.inspect.findings import Findings
from restore_cli.stages.inspect.flaws import Flaws
from restore_cli.stages.inspect.masked_volume import masked_volume
from restore_cli.stages.inspect.outliers import can_tell_outliers
from restore_cli.stages.inspect.recording import Recording, VarianceMap

# The least automatic --target-fwhm, in pixels. A narrower Gaussian would alias, because its transfer function is above
# 0.05 at the Nyquist frequency.
_NARROWEST_TARGET = 1.8

# A PSF with at least this share of its flux in one pixel blurs so little that every edge is abrupt. A constant margin,
# such as a black bar, then cannot be told from the scene. Chosen by trial.
_PEAK_OF_SLIGHT_BLUR = 0.5

_MOST_VALUES_FOR_MEDIAN = 2**22  # bounds the memory for the median of a variance map


@dataclass(frozen=True, kw_only=True)
class Recordings:
    """All the recordings of an image, which have one shape.

    The `items` leave out every flawed pixel that was found, which suits measuring and tuning. A solve uses `for_fit`
    instead, which leaves out only the pixels that the user has asked to mask.
    """

    image: Image  # decoded by the request's gamma, and with each slice as a frame unless the PSF is 3-D
    items: Sequence[Recording]  # frame by frame, and channel by channel within a frame
    weight_groups: Sequence[Sequence[int]]  # the indices of items that share one weight
    detectors: Sequence[Sequence[int]]  # the indices of items that share one camera
    warnings: Sequence[str] = ()

    def for_fit(self, request: Request) -> list[Recording]:
        """Return the recordings with only those flaws left out that the request asks for."""
        if request.masks_flaws:
            return [
                replace(item, flaws=replace(item.flaws, has_outliers=can_tell_outliers(self._first_psf(index))))
                for index, item in enumerate(self.items)
            ]
        users_flaws = Flaws(ceiling=request.saturation).in_units(self.image.units.level)
        return [replace(item, flaws=users_flaws) for item in self.items]

    def _first_psf(self, index: int) -> Array:
        """Return the PSF of the first item on the same detector, so that a detector's items are masked alike."""
        # The detectors take turns in `items`, so the first item of detector d has the index d.
        return self.items[index % len(self.detectors)].psf


def recordings_of(image: Image, psf: Psf, request: Request, findings: Sequence[Findings] = ()) -> Recordings:
    """Attach the PSF, the findings and the request's model to each volume, which is one slice unless the PSF is 3-D."""
    settings = request.settings
    if image.variance is not None and settings.noise_model == "poisson":
        raise UsageError("--variance and --noise-model poisson both say how noisy each pixel is. Give one of them.")
    image = image.under_gamma(request.gamma)
    if not psf.is_volume:
        image = image.flattened()
    is_joint = settings.channels == "joint" and image.has_colours and image.channels > 1

    items = _recordings(image, psf, request, is_joint=is_joint)
    indices = range(len(items))
    per_frame = 1 if is_joint else image.channels
    if image.has_colours:
        detectors = [indices]
        groups = [indices[first : first + per_frame] for first in indices[::per_frame]]
    else:
        detectors = [indices[channel::per_frame] for channel in range(per_frame)]
        groups = [indices[index : index + 1] for index in indices]
    if request.shared_weight:
        # Under photon noise a weight is in units of one camera's gain, so it cannot be shared between cameras.
        groups = detectors if settings.noise_model == "poisson" else [indices]

    for detector, found in zip(detectors, findings, strict=False):  # `findings` may be empty
        flaws, noise = found.in_units(image.units)
        flaws = _applicable_flaws(flaws, items[detector[0]])
        for index in detector:
            items[index] = replace(items[index], flaws=flaws, noise=noise)
    if image.variance is not None:
        for group in groups:
            # `over` gives the volume that has the same frame and channels, but reads them from the variance map.
            variances = [items[index].volume.over(image.variance) for index in group]
            median = _median_variance(variances)
            for index, variance in zip(group, variances, strict=True):
                items[index] = replace(items[index], variance=VarianceMap(variance, median))

    warnings = []
    if psf.is_volume and not image.voxel:
        warnings.append("The voxels' size is not recorded, so they are taken for cubes. Give --voxel-size Z,Y,X.")
    if settings.channels == "joint" and not is_joint:
        warnings.append("--channels joint has no effect on this image, which has no colours.")
    return Recordings(image=image, items=items, weight_groups=groups, detectors=detectors, warnings=warnings)


def _recordings(image: Image, psf: Psf, request: Request, *, is_joint: bool) -> list[Recording]:
    """Make a recording for each channel of each frame, or for each whole frame if its colours are solved jointly."""
    kernels = [as_image(kernel) for kernel in psf.kernels]
    if len(kernels) == 1:
        kernels *= image.channels
    if is_joint:
        kernels = [stacked(kernels)]
    channel_sets = [slice(None)] if is_joint else image.single_channels

    # A field is a grid of PSFs, for a blur that varies over the frame. `placed` spreads the grid over this image.
    field = psf.field and psf.field.placed((image.depth, *image.stack.shape[1:]))
    if field and field.grid[0] > image.depth:
        raise DataError(
            f"The PSF's grid has {field.grid[0]} depths, but the image has fewer slices. Give the grid as ROWS,COLUMNS."
        )
    scales: Scales = (1.0, 1.0, 1.0)
    if psf.is_volume and image.voxel:
        scales = (image.voxel[2] / image.voxel[0], image.voxel[2] / image.voxel[1], 1.0)
    target_fwhm = _target_width(psf, request)

    recordings = []
    for frame in range(len(image.planes)):
        for channels, kernel in zip(channel_sets, kernels, strict=True):
            masked = masked_volume(image, frame, channels)
            recording = Recording(
                volume=masked.volume,
                mask=masked.mask,
                opacity=masked.opacity,
                safe_unit=masked.safe_unit,
                flaws=Flaws(ceiling=request.saturation).in_units(image.units.level),
                psf=kernel,
                psf_field=field and field.of_channels(channels),
                psf_error=psf.error_for(request.psf_error),
                scales=scales,
                target_fwhm=target_fwhm,
                background=_given_background(image, masked.volume, request),
            )
            recordings.append(recording)
    return recordings


def _applicable_flaws(found: Flaws, recording: Recording) -> Flaws:
    """Return the flaws that apply to this recording. A ceiling from `--saturation` overrides the one that was found."""
    if recording.flaws.ceiling is not None:
        found = replace(found, ceiling=recording.flaws.ceiling)
    if recording.shape[1] == 1:  # a blank slice can only be filled in from its neighbours in a volume
        found = replace(found, lost=frozenset())
    if recording.psf.max() >= _PEAK_OF_SLIGHT_BLUR:
        found = replace(found, margin=None)
    return found


def _given_background(image: Image, volume: Volume, request: Request) -> Volume | float | None:
    """Return the level or the image that the user gave as this volume's background, or None if there is neither."""
    if isinstance(request.background, int | float):
        return image.units.level(request.background)
    if image.background is not None:
        return replace(volume.over(image.background, image.units), fill_from=image.fill_from)
    return None


def _target_width(psf: Psf, request: Request) -> float | None:
    """Return the FWHM to restore to, in pixels. All channels share it, so that stars have no coloured fringes."""
    if request.target_fwhm is None and not request.point_sources:
        return None
    if request.target_fwhm not in (None, "auto"):
        return float(request.target_fwhm)
    widths = [width_of(kernel) for kernel in psf.every_kernel]
    # The target is half the widest PSF's width, but is never wider than the narrowest PSF.
    half_the_widest = max(max(widths) / 2, _NARROWEST_TARGET)
    return min(half_the_widest, *widths)


def _median_variance(volumes: list[Volume]) -> float:
    """Return the median of the positive variances, or of a regular sample if there are very many."""
    count = len(volumes) * math.prod(volumes[0].shape)
    stride = 1 + count // _MOST_VALUES_FOR_MEDIAN * 2  # odd, or it would keep hitting the same few columns
    samples = (volume[window].ravel()[::stride] for volume in volumes for window in slabs(volume.shape))
    values = np.concatenate([sample[sample > 0] for sample in samples])
    if not values.size:
        raise DataError("No value of the --variance is positive and finite, so nothing is left to fit. Check the file.")
    return float(np.median(values))
