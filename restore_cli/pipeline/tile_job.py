"""Turns one tile into a task for any worker, and turns the task's answer into that tile's share of the result.

A "recording" is one channel of one frame, or a frame's jointly solved colours, with its PSF and noise. An `Observation`
is a window of a recording as a solver takes it: the values, their weights and their background. `Tuned` holds a
method's settings once the automatic ones, such as the penalty's weight, have been filled in.

A tile reads more pixels than it contributes. Two of its windows are used here, and each has a name in the image's
coordinates and a name in the tile's:

                                                                   in the image    in the tile's own array
    the pixels that the tile owns                                  tile.owned      tile.owned_in_tile
    those, and the margin that is cross-faded with other tiles     tile.target     tile.target_in_tile

`target_fwhm` is unrelated to `tile.target`: it is the width in pixels to which a sky is restored.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from restore_cli.data.quality import Reference, decibels, squared_error
from restore_cli.data.tile_files import save_tile
from restore_cli.data.tiles import Tile
from restore_cli.data.units import Units
from restore_cli.data.volume import Bounds
from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.methods import solve
from restore_cli.methods.outcome import Observer, Solution
from restore_cli.model.boundary import Sides
from restore_cli.model.observation import Observation
from restore_cli.model.psf.figures import is_blob
from restore_cli.model.varying import blur_for
from restore_cli.options.request import Request
from restore_cli.pipeline.solve_log import Entry, solve_entry
from restore_cli.pipeline.workers import Task
from restore_cli.stages.finish.clipped import has_lamps, without_rim
from restore_cli.stages.finish.tile import SolvedTile, blended, finish_tile
from restore_cli.stages.inspect.flaws import Mask
from restore_cli.stages.inspect.recording import Recording
from restore_cli.stages.review import Diagnostics
from restore_cli.stages.review.flux import Leak, mean_misfit, tile_leak
from restore_cli.stages.review.sky import Fault, find_faults, owned_faults
from restore_cli.stages.review.tile import review_tile
from restore_cli.stages.weight import Tuned

# A function from a restored tile to its PSNR against `--reference`, in dB.
Score = Callable[[Array], float]


class RestoredTile(NamedTuple):
    """What a worker sends back for a tile."""

    solution: Solution  # its image has been through `finish_tile`, which does the post-processing
    diagnostics: Diagnostics
    residual: Array | None  # scaled to uniform noise, with NaN where a pixel is left out; only if a report needs it
    outliers: Mask | None  # the pixels that were left out as hot or dead
    valid_pixels: int  # how many input pixels are neither missing nor masked
    # For the check of flux: each channel's mean of (blurred scene + what --add-residual put back - input).
    misfit: list[float]
    faults: Sequence[Fault] = ()  # what the review of a sky has found, such as dark rings


class TileRecord(NamedTuple):
    """Everything about a finished tile except its pixels.

    For OME-Zarr output, this record is saved beside the tile's pixels, so that `--resume` can skip the tile.
    """

    entry: Entry
    warnings: list[str]
    flaws: dict[str, int]  # how many pixels of each kind `--mask auto` has left out
    valid_pixels: int  # how many input pixels are neither missing nor masked
    negative_pixels: float  # about how many input pixels lie clearly below the background, or below 0 without one
    diagnostics: Diagnostics
    bounds: Bounds  # of the result's stored values
    leaks: list[Leak]  # for each channel, the figures that the check of flux needs
    faults: Sequence[Fault] = ()  # what the review of a sky has found, such as dark rings

    def save(self, file: Path, faded: Array) -> None:
        """Save the tile's cross-faded pixels at `file` with the suffix .npy, and this record beside them as .json."""
        # JSON stores each named tuple as a plain list, and `default` converts NumPy's scalars.
        save_tile(file, faded, json.dumps(self, default=lambda number: number.item()))

    @classmethod
    def saved_in(cls, file: Path) -> "TileRecord | None":
        """Read the record that an earlier run's `save(file, ...)` wrote. Return None if it is missing or damaged."""
        try:
            saved = cls(*json.loads(file.with_suffix(".json").read_bytes()))
            return saved._replace(
                entry=saved.entry | {"resumed": True},
                diagnostics=Diagnostics(*saved.diagnostics),
                bounds=Bounds(*saved.bounds),
                leaks=[Leak(*leak) for leak in saved.leaks],
                faults=[Fault(*fault) for fault in saved.faults],
            )
        except (OSError, ValueError, TypeError):
            return None


def restore_tile(
    observed: Observation,
    psf: Array,
    sides: Sides,
    tuned: Tuned,
    request: Request,
    target_fwhm: float | None,
    photon_noise: float,
    score: Score | None,
    keeps_residual: bool,
    observer: Observer | None,
) -> RestoredTile:
    """Solve, finish and review one tile. It needs nothing but its arguments, so it can run on any machine.

    `sides` gives the boundary condition at each edge of the tile. The `observer` is told of the solve's progress.

    There are two standard deviations of the noise. `tuned.noise` was given by the user or measured on the image.
    `photon_noise` is what the camera's model predicts at a typical intensity, or 0 without such a model.
    """
    observer = observer or Observer()
    solved = solve_tile(observed, psf, sides, tuned, score, observer)
    refinement = tuned.strength  # the settings of the denoiser with which --refine recovers texture; None if it is off
    if refinement:
        # If the penalty's weight is higher than the noise level alone calls for, the data are less reliable than their
        # noise suggests, as under an inexact PSF. `for_weight` then strengthens the denoiser too.
        penalty_weight = getattr(tuned.settings, "weight", None)  # a method without a penalty has none
        refinement = refinement.for_weight(penalty_weight)
    finished = finish_tile(solved, request, refinement, target_fwhm, observer)

    data_in_fit = solved.fitted  # the observation without the pixels that the solve left out
    without_residual = finished.model  # `finished.image` as it was before --add-residual
    reblurred = finished.explained  # the restored scene, blurred by the PSF
    diagnostics = review_tile(
        observed,
        data_in_fit,
        without_residual,
        reblurred,
        psf,
        request,
        tuned.noise,
        is_noise_smooth=tuned.is_noise_smooth,  # whether the noise is correlated between pixels
        photon_noise=photon_noise,
    )

    figures = solved.solution.figures | finished.figures
    return RestoredTile(
        # `x` is the solver's unknown, with the pixels beyond the tile's edges. It is dropped, to send less back.
        solution=replace(solved.solution, image=finished.image, x=None, figures=figures),
        diagnostics=diagnostics,
        residual=data_in_fit.whitened(reblurred - data_in_fit.values) if keeps_residual else None,
        outliers=observed.outliers,
        valid_pixels=int(np.count_nonzero(np.isfinite(observed.values))),
        misfit=mean_misfit(data_in_fit.values, reblurred, added_back=finished.image - without_residual),
        faults=find_faults(observed, finished.image, reblurred, psf),
    )


def solve_tile(
    observed: Observation, psf: Array, sides: Sides, tuned: Tuned, score: Score | None, observer: Observer
) -> SolvedTile:
    """Build the tile's blur, and run the method on it."""
    # "Lamps" are clipped light sources. The rim of pixels around a lamp is normally left out of the fit, since the
    # solver would produce speckle to match a sharp rim. Under a smooth, round PSF (a blob) the rim is soft, so it
    # stays in the fit and helps to locate the lamp.
    keeps_rims = has_lamps(observed) and is_blob(psf[0])
    data_in_fit = observed if keeps_rims else without_rim(observed)  # without lamps, `without_rim` changes nothing
    blur = blur_for(psf, observed.field, observed.values.shape, sides)
    solution = solve(data_in_fit, blur, tuned.settings, observer, score)
    return SolvedTile(observed, data_in_fit, psf, blur, solution)


@dataclass(frozen=True)
class TileJob:
    """One tile of one recording, with the settings for its solve."""

    recording: Recording
    tile: Tile
    tuned: Tuned
    request: Request

    @property
    def name(self) -> str:
        """A hash that names the tile's files. `--resume` finds them again if the tile and its settings are the same."""
        psf_peak = float(self.recording.psf.max())  # a cheap, partial check that the PSF is the same too
        facts = self.recording.volume.planes.tolist(), self.tile, self.tuned.settings, psf_peak
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]

    def entry(self, solution: Solution) -> Entry:
        """Describe a solve of this tile for the log."""
        return solve_entry(self.recording.volume, self.tile, self.tuned, solution)

    def task(self, reference: Reference | None, *, keeps_residual: bool) -> Task[RestoredTile]:
        """Read the tile's pixels, and bind them into a call that needs no file."""
        recording = self.recording
        tile = self.tile
        return partial(
            restore_tile,
            observed=tile.observe(recording.observe),
            psf=recording.psf,
            sides=tile.sides(self.request.boundary),
            tuned=self.tuned,
            request=self.request,
            target_fwhm=recording.target_fwhm,
            photon_noise=recording.photons.noise if recording.photons else 0.0,
            score=self._score_against(reference) if reference else None,
            keeps_residual=keeps_residual,
        )

    def share_of_result(self, restored: RestoredTile, dtype: np.dtype[Any]) -> tuple[Array, TileRecord]:
        """Return the cross-faded values, in the file's units, to add to the result at `tile.target`, and a record."""
        recording = self.recording
        tile = self.tile
        solution = restored.solution
        # `as_result` converts to the file's units, with NaN where there are no data.
        stored = recording.as_result(solution.image[:, *tile.target_in_tile], tile.target)
        if self.request.fixed_amount != 1:  # --amount mixes the input back in
            stored = blended(recording.volume.stored(tile.target), stored, self.request.fixed_amount)
        bounds = Bounds.of(stored)
        if max(-bounds.low, bounds.high) > float(np.finfo(dtype).max):
            raise DataError(f"The restored values are too large for {dtype}. Use --dtype float64.")

        flaws = {}
        outliers = None if restored.outliers is None else restored.outliers[:, *tile.owned_in_tile]
        if self.request.masks_flaws:
            hot_or_dead = 0 if outliers is None else int(np.count_nonzero(outliers))
            flaws = recording.count_flaws(tile.owned) | {"hot_or_dead": hot_or_dead}
        record = TileRecord(
            entry=self.entry(solution),
            warnings=solution.warnings + self._fill_warnings(bounds),
            flaws=flaws,
            valid_pixels=restored.valid_pixels,
            # `below_floor` is the fraction of the pixels that lie clearly below the background.
            negative_pixels=restored.diagnostics.below_floor * solution.image.size,
            diagnostics=restored.diagnostics,
            bounds=bounds,
            leaks=tile_leak(recording, tile.owned, solution.image[:, *tile.owned_in_tile], restored.misfit, outliers),
            faults=owned_faults(restored.faults, tile),
        )
        return tile.faded(stored).astype(dtype, copy=False), record

    def restore_and_save(self, file: Path, dtype: np.dtype[Any], observer: Observer | None) -> TileRecord:
        """Do the whole job on a worker that can open the input and the result's folder, so no pixels are sent."""
        restored = self.task(reference=None, keeps_residual=False)(observer=observer)
        faded, record = self.share_of_result(restored, dtype)
        record.save(file, faded)
        return record

    def _score_against(self, reference: Reference) -> Score:
        """Read this tile of the sharp reference, and return a function that scores an image against it."""
        volume = self.recording.volume
        sharp = reference.planes
        # `over` gives the same planes as the recording's, but read from the reference's file.
        sharp_volume = volume.over(sharp.stack, sharp.units, sharp.no_data)
        sharp_tile = self.tile.read(lambda window: sharp_volume[window])
        # The solver's values are linear, and divided by full scale. `sharp_tile` is divided by full scale too, but has
        # kept its gamma curve. To match it, a restored image needs only the gamma curve put back.
        gamma_only = replace(volume.units, full_scale=1.0)
        return partial(_psnr, sharp_tile, reference.peak, gamma_only)

    def _fill_warnings(self, bounds: Bounds) -> list[str]:
        """Warn of fill values: extreme numbers that are taken as missing pixels, although the file does not say so."""
        volume = self.recording.volume
        if not bounds.has_holes or volume.stack.dtype.kind != "f":  # a hole is a NaN in the result
            return []
        stored = volume.stored(self.tile.target)
        # Find the missing pixels that are neither NaN, nor infinite, nor the file's declared no-data value.
        is_fill = np.isfinite(stored) & (stored != volume.no_data) & volume.missing(stored)
        if not is_fill.any():
            return []
        return [f"The value {stored[is_fill][0]:.3g} is far beyond the image's others, so it is taken to mean no data."]


def _psnr(reference: Array, peak: float, units: Units, image: Array) -> float:
    """Return the PSNR of an image in dB, once `units` has converted it to the reference's scale."""
    return decibels(squared_error(units.to_stored(image), reference, peak))
