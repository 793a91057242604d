"""Write the further outputs of an astronomical image: the `--catalog` of its stars, and the `--starless` image.

A job is one input with the paths of its outputs. A doubtful result is one that failed the final check.

This module also warns if restored peaks leave the range from 0 to 1, which astronomers' programs expect of floats.
"""

from pathlib import Path

from restore_cli import files
from restore_cli.data.stack import Stack
from restore_cli.data.volume import bounds_of
from restore_cli.errors import UsageError
from restore_cli.files import ImageFile, star_tables
from restore_cli.jobs.log import Log
from restore_cli.jobs.naming import Job
from restore_cli.jobs.opening import Opened
from restore_cli.pipeline.order import output_of
from restore_cli.pipeline.records import Result, Run
from restore_cli.pipeline.star_products import catalogue_of, in_output_coordinates, without_stars

# Floats count as running from 0 to 1 if all lie between this and 1. Dark subtraction leaves some noise below zero.
_LEAST_OF_UNIT_RANGE = -0.1
# A value counts as exceeding 1 if it is above this, which allows for rounding. Both limits are heuristics.
_ABOVE_ONE = 1.001


def check_star_files(job: Job, image_file: ImageFile, dtype: str | None, memory: int) -> None:
    """Refuse now the files that could not be saved after the solve. `image_file` has the output's shape and type."""
    if job.catalog:
        star_tables.check_table_name(job.catalog)
        files.require_writable(job.catalog)
    if job.starless:
        if files.is_store_name(job.starless):
            raise UsageError(f"--starless cannot be saved as a store. Name a file, such as {job.starless.stem}.tif.")
        files.check_output(job.starless, image_file, dtype, memory)


def save_star_files(
    job: Job, opened: Opened, image_file: ImageFile, result: Result, scale: float, run: Run, memory: int
) -> Log:
    """Write the files that the job names, and return the log's entries for them.

    `image_file` describes the output, whose values are `scale` times the result's.
    """
    if job.star_files and (result.is_withheld or result.keeps_input):
        run.progress.warn(f"Nothing is saved for {' or '.join(job.star_files)}, as the result is doubtful.")
        return {}
    entries: Log = {}
    if job.catalog:
        run.progress.warn(*_save_catalogue(job.catalog, opened, result, scale))
        entries["catalog"] = job.catalog
    if job.starless:
        scratch = files.new_planes(result.pixels.shape, result.pixels.dtype, memory=0)  # memory=0 puts it on disk
        pixels = output_of(opened.image, without_stars(result, scratch))
        written = files.write_image_file(job.starless, image_file, pixels, result.request.dtype, memory)
        run.progress.warn(*(warning for warning in written.warnings if warning not in run.progress.warnings))
        entries["starless"] = job.starless
    return entries


def unit_range_warnings(image_file: ImageFile, result: Result, pixels: Stack, dtype: str) -> list[str]:
    """Return a warning if the input is a sky or a planet in floats from 0 to 1, and the saved `pixels` exceed 1."""
    request = result.request
    is_astronomical = request.point_sources or result.prepared.psf.origin == "planet" or request.scene == "planet"
    is_floats_in_and_out = image_file.dtype.kind == "f" and dtype.startswith("float")
    if not (is_astronomical and is_floats_in_and_out) or image_file.store:  # an OME-Zarr store is not checked
        return []
    # The maximum of each solved tile (piece of the image) is known, which may save a pass over all the pixels.
    if max((tile.bounds.high for tile in result.tiles), default=0) <= _ABOVE_ONE:
        return []
    low, high, _ = bounds_of(image_file.planes, image_file.no_data)
    if low < _LEAST_OF_UNIT_RANGE or high > 1:
        return []
    peak = bounds_of(pixels).high
    if peak <= _ABOVE_ONE:
        return []
    width_flag = "--star-fwhm" if request.point_sources else "--target-fwhm"
    return [
        f"The input's values run from 0 to 1, and the sharper peaks now reach {peak:.3g}. PixInsight, Siril and other "
        f"programs may clip or rescale them. Divide the output by {peak:.3g} first, or give a wider {width_flag}."
    ]


def _save_catalogue(path: Path, opened: Opened, result: Result, scale: float) -> list[str]:
    """Write the catalogue, with positions and fluxes as they are in the output image. Return any warnings."""
    stars = catalogue_of(result)
    # The sky coordinates follow from the input's header, so they need the positions in the uncropped input.
    on_sky, warnings = star_tables.sky_columns(opened.image_file, stars["x"], stars["y"])
    stars = in_output_coordinates(stars, result)
    columns = {
        "x": stars["x"],
        "y": stars["y"],
        "flux": scale * stars["flux"],
        "flux_error": scale * stars["flux_error"],
        "flags": stars["flags"],
        **on_sky,
    }
    if len(opened.image_file.planes) > 1:
        columns["plane"] = stars["plane"]
    star_tables.write_table(path, columns)
    return warnings
