"""Makes the outputs of `--catalog` and `--starless`: a table of the fitted stars, and the result without them.

A "recording" is here one plane of the image, with its PSF. Its "layer" holds the stars that were fitted in it, and can
draw them in two ways: `starlight` draws them blurred, as in the input, and `points` sharp, as in the result.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import NDArray

from restore_cli.data.image import Image
from restore_cli.data.stack import Stack, slabs, strips
from restore_cli.data.views import Box
from restore_cli.errors import UsageError
from restore_cli.options.request import Request
from restore_cli.pipeline.records import Result
from restore_cli.stages.inspect.recording import Recording

if TYPE_CHECKING:  # importing it at run time would load SciPy
    from restore_cli.stages.stars.layer import FittedLayer

# A structured array, with a row for each star in each plane.
Catalogue = NDArray[Any]

_COLUMNS = [("x", "f8"), ("y", "f8"), ("flux", "f8"), ("flux_error", "f8"), ("flags", "i2"), ("plane", "i4")]


def require_fitted_stars(request: Request, flags: tuple[str, ...]) -> None:
    """Refuse the options that need fitted stars if the request, with `auto`'s choices filled in, fits none.

    These options are `--star-fwhm` and the `flags`, which are `--catalog` and `--starless` if those were given.
    """
    if request.star_fwhm is not None:
        flags = ("--star-fwhm", *flags)
    if flags and not request.point_sources:
        suggestion = "Add --point-sources"
        if request.scene not in (None, "sky"):
            suggestion = f"The scene is {request.scene}. Add --scene sky or --point-sources"
        raise UsageError(f"{flags[0]} needs fitted stars, and this run fits none. {suggestion}, or leave it out.")
    if "--starless" in flags and request.amount == "auto":
        raise UsageError(
            "--starless cannot be used with --amount auto, which keeps a part of each star. Give --amount a number."
        )


def catalogue_of(result: Result) -> Catalogue:
    """Return the fitted stars, plane by plane and from the brightest down. Stars outside `--region` are dropped.

    `x` and `y` count the columns and rows of the whole input from 0, and fluxes are in the file's own units.
    The colours of a frame have the same stars in the same order.
    """
    # Imported late, because they load SciPy.
    from restore_cli.stages.stars.layer import sharing_groups
    from restore_cli.stages.stars.measures import measure_stars

    prepared = result.prepared
    recordings = prepared.calibration.recordings
    psf = prepared.psf
    psf_sources = (psf.estimate or {}).get("sources", 0)  # the number of stars from which the PSF was estimated
    stated_error = result.request.psf_error  # a number, "auto" or None
    psf_error = stated_error if isinstance(stated_error, int | float) else psf.error

    parts = []
    for group in sharing_groups(recordings):  # each group has its stars in the same places
        colours = [recordings.items[index] for index in group]
        total_fluxes = sum(_layer_of(colour).stars.fluxes for colour in colours)
        brightest_first = np.argsort(-total_fluxes, kind="stable")
        for recording in colours:
            layer = _layer_of(recording)
            scale = recording.volume.units.full_scale
            measures = measure_stars(recording, psf_error, psf_sources)
            part = np.zeros(layer.count, _COLUMNS)
            part["y"], part["x"] = (layer.drawn_places + prepared.image.origin).T
            part["flux"] = scale * layer.stars.fluxes
            part["flux_error"] = scale * measures.flux_errors
            part["flags"] = measures.flags
            part["plane"] = _plane_of(recording)
            part = part[brightest_first]
            parts.append(part[_is_in_region(part, _plane_of(recording), prepared.image)])
    return np.concatenate(parts)


def in_output_coordinates(stars: Catalogue, result: Result) -> Catalogue:
    """Return a copy of a catalogue whose `x` and `y` count from the output's corner, which `--crop` moves."""
    moved = stars.copy()
    region = result.prepared.image.region
    if region and result.request.crop:
        top, left = region.box.corner
        moved["x"] -= left
        moved["y"] -= top
    return moved


def without_stars(result: Result, pixels: Stack) -> Result:
    """Return the result with its fitted stars taken out. The new image is written into `pixels`.

    Under `--amount a`, the result's stars are a * points + (1 - a) * starlight, so that mixture is subtracted.
    """
    image = result.prepared.image
    request = result.request
    for plane in range(len(pixels)):  # start from a copy of every plane, including the unrestored channels
        for rows, columns in strips(pixels.shape):
            pixels[plane, rows, columns] = result.pixels[plane, rows, columns]

    for recording in result.prepared.calibration.recordings.for_fit(request):
        layer = _layer_of(recording)
        plane = _plane_of(recording)
        units = recording.volume.units
        for window in slabs(recording.shape):
            _, rows, columns = window
            stored = pixels[plane, rows, columns]
            corner = [span.start or 0 for span in window]
            # If the PSF varies over the frame, this is its grid in the window's coordinates.
            field = recording.psf_field.moved(corner) if recording.psf_field else None
            star_image = request.fixed_amount * layer.points(window, stored.shape, field)
            if request.fixed_amount < 1:
                star_image += (1 - request.fixed_amount) * layer.starlight(window, stored.shape, field)
            if image.region:  # the change fades out towards the region's edge, and so must the subtraction
                box = Box.of(pixels.shape).part(rows, columns).moved(*image.origin)
                shown = image.region.box if request.crop else image.region.frame  # what the output holds
                star_image *= image.region.amounts(plane, box, shown)
            starless = recording.as_result(units.from_stored(stored) - star_image, window)
            # Pixels without a star keep their exact values. [0, 0] drops the axes of channel and depth.
            pixels[plane, rows, columns] = np.where(star_image[0, 0] > 0, starless[0, 0], stored)
    return replace(result, pixels=pixels)


def _layer_of(recording: Recording) -> "FittedLayer":
    assert recording.stars is not None
    return cast("FittedLayer", recording.stars)


def _plane_of(recording: Recording) -> int:
    return int(recording.volume.planes[0, 0])


def _is_in_region(stars: Catalogue, plane: int, image: Image) -> NDArray[np.bool_]:
    """Mark the stars whose nearest pixel is in the image's region. Without a region, mark every star."""
    if image.region is None:
        return np.ones(len(stars), bool)
    box = image.region.box
    pixels = np.rint([stars["y"], stars["x"]]).astype(np.intp).T - box.corner
    is_inside = np.asarray(((pixels >= 0) & (pixels < box.shape)).all(axis=1))
    if image.region.mask is not None:  # of the stars in the box, keep those on the mask's non-zero pixels
        is_inside[is_inside] = image.region.contains(plane, box)[*pixels[is_inside].T]
    return is_inside
