"""Runs the confidence stage over a solved photograph: measures every frame, and under `--amount auto` blends it.

The confidence map estimates, block by block, what share of the change from the input to the result is real detail and
not noise or ringing. Blending keeps an "amount" of that change in each block: 0 gives the input, and 1 the result.
A "recording" is one channel of one frame, or a frame's jointly solved colours.
"""

import math
from collections.abc import Iterable

import numpy as np

from restore_cli.data.stack import Stack, Window
from restore_cli.data.tile_files import TileFiles, save_tile
from restore_cli.data.volume import Bounds, Volume
from restore_cli.kernels import Array
from restore_cli.methods import objective_of
from restore_cli.pipeline.attempting import judge_tiles
from restore_cli.pipeline.memory import confidence_bytes, require_memory
from restore_cli.pipeline.records import Attempt, Run
from restore_cli.stages.confidence.blend import LEAST_SIDE, Frame, amounts_of, blended_strips, measure_frame
from restore_cli.stages.confidence.summary import summarise


def blend(attempt: Attempt, pixels: Stack, run: Run) -> Stack:
    """Add each frame's confidence to the attempt, where a map applies, and return the final pixels."""
    request = attempt.request
    blends = request.amount == "auto"
    # The map comes from a neural network that was trained to judge photographs. A page of print, which it can misjudge,
    # and any other kind of scene get a map only under `--amount auto`.
    wants_map = blends or (request.scene == "photo" and not attempt.prepared.psf.is_of_print)
    was_solved = bool(attempt.tiles)  # and not merely copied
    if not wants_map or not was_solved or attempt.prepared.psf.is_volume:
        return pixels
    frames = _frames_of(attempt)
    # A frame's confidence is measured after it has been downsampled by the factor `zoom`.
    if any(min(frame.volume.shape[2:]) // frame.zoom < LEAST_SIDE for frame in frames):
        if blends and not request.choices:  # `restore auto`, whose requests list its `choices`, gives no warning
            run.progress.warn("--amount auto keeps the whole change here, as the image is too small for it to judge.")
        return pixels

    needed_bytes = max(confidence_bytes(math.prod(frame.volume.shape[2:]) // frame.zoom**2) for frame in frames)
    require_memory(needed_bytes, run.memory_beside(attempt.prepared.inspection, request), "The confidence map")
    run.progress.enter("checking", len(frames))
    # A result that is kept as tile files (for OME-Zarr output) cannot be overwritten, so the blend goes into new files.
    final = run.allocate_pixels(pixels.shape) if blends and isinstance(pixels, TileFiles) else pixels
    is_review_clean = judge_tiles(attempt).verdict == "improved"  # the review of the tiles has found no fault
    is_given = attempt.prepared.psf.estimate is None  # the PSF was not estimated from the image
    for frame in frames:
        confidence = measure_frame(frame, pixels)
        if run.keeps_residual and frame is frames[0]:
            attempt.confidence_map = confidence.block_shares
        amounts = np.ones_like(confidence.block_shares)
        if blends:
            amounts = amounts_of(confidence, is_review_clean=is_review_clean, is_given=is_given)
        attempt.confidences.append(summarise(confidence, amounts))
        if blends:
            _store(blended_strips(frame, pixels, amounts), frame.volume.over(final))
        run.progress.finish_unit()
    if any(summary.kept < 1 for summary in attempt.confidences):  # some of the input was blended back in
        for entry in attempt.solves:
            if "certified" in entry:  # the proof of optimality holds only for the solver's unblended result
                entry["certified"] = False
    return final


def _frames_of(attempt: Attempt) -> list[Frame]:
    """Group the attempt's recordings into frames. A colour image's colours go together; other channels go alone."""
    recordings = attempt.prepared.calibration.recordings
    items = recordings.for_fit(attempt.request)
    frame_count = len(recordings.image.planes)
    per_frame = len(items) // frame_count if recordings.image.has_colours else 1
    has_impulses = not objective_of(attempt.request.settings).fit.is_smooth  # an L1 fit, as in `lad`
    return [Frame(items[first : first + per_frame], has_impulses) for first in range(0, len(items), per_frame)]


def _store(strips: Iterable[tuple[Window, Array]], target: Volume) -> None:
    """Replace the target's values, a strip at a time."""
    stack = target.stack
    planes = target.planes.ravel().tolist()
    for (_, rows, columns), values in strips:
        if isinstance(stack, TileFiles):
            name = f"blend-{planes[0]}-{rows.start}"
            save_tile(stack.folder / name, values.astype(stack.dtype), record="{}")  # no solve to record
            stack.include(name, planes, rows, columns, Bounds.of(values))
        else:
            for plane, channel in zip(planes, values[:, 0], strict=True):
                stack[plane, rows, columns] = channel
