"""Measures how much of the input's flux a result has, and doubts a change that the frame's edges do not explain.

With y the input, x the result and m the restored scene blurred again by the PSF, the change of flux over the frame is

    sum(x - y)  =  sum(x - m)  +  sum(m - y).

The first term is flux that the restoration has rightly moved across the frame's edges, or into clipped and masked
pixels: haze from below a stack belongs below the stack. The second term, the leak, is flux that the model has lost or
invented. `measure_flux` gives the left side, and `tile_leak` gives a tile's share of the second term.

A `Recording` is the input together with what is known of it: its background, its noise and its flaws, such as hot
pixels. Arrays have the axes (channel, depth, row, column). Fluxes are in the units that the solver works in, after any
gamma has been undone.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from restore_cli.data.stack import Window, slabs
from restore_cli.data.volume import Volume
from restore_cli.kernels import Array
from restore_cli.stages.inspect.flaws import Mask
from restore_cli.stages.inspect.recording import Recording
from restore_cli.stages.review.verdict import Review

MASKED_FLUX = "masked_flux"  # the `diagnostic` of a doubt that blames the automatic mask

# A sky or a specimen is doubtful if its flux leaks by more than this fraction of the input's flux. A heuristic.
_MOST_CHANGE = 0.05
# A sum of pixels is significant if it exceeds this many standard deviations of its noise.
_SIGNIFICANT_SIGMAS = 3
# The suggested factor on the penalty's weight, if the penalty has cost flux. Chosen by trial, on confocal images that
# were reduced to few photons.
_WEIGHT_FACTOR = 0.5

_PIXEL_AXES = (1, 2, 3)


class Flux(NamedTuple):
    """The flux of one channel above its background, without clipped, blank or masked pixels."""

    given: float = 0.0  # the input's
    restored: float = 0.0  # the result's
    noise: float = 0.0  # the standard deviation of `given`, due to the input's noise

    @property
    def ratio(self) -> float | None:
        """The result's flux over the input's, or None if the input has none that stands clear of its noise."""
        if not self.given > _SIGNIFICANT_SIGMAS * self.noise:
            return None
        ratio = self.restored / self.given
        return ratio if math.isfinite(ratio) else None

    def plus(self, other: "Flux") -> "Flux":
        """Return the flux of two disjoint sets of pixels together."""
        return Flux(self.given + other.given, self.restored + other.restored, math.hypot(self.noise, other.noise))


class Leak(NamedTuple):
    """The flux that the model of one channel has gained, or lost if it is negative."""

    by_fit: float = 0.0  # at the pixels that were fitted
    by_mask: float = 0.0  # at those that were left out as hot or dead


def measure_flux(recording: Recording, result: Volume) -> list[Flux]:
    """Sum each channel of a recording and of its result, a strip at a time.

    Pixels that are clipped, blank, part of a black bar or masked by the user do not count.
    """
    sums = np.zeros((3, recording.shape[0]))  # each channel's input, result and number of pixels
    for window in slabs(recording.shape):
        background = _background(recording, window)
        given = recording.unflawed(window) - background  # NaN at the pixels that do not count
        restored = result[window] - background
        is_counted = np.isfinite(given) & np.isfinite(restored)
        sums[0] += given.sum(_PIXEL_AXES, where=is_counted)
        sums[1] += restored.sum(_PIXEL_AXES, where=is_counted)
        sums[2] += is_counted.sum(_PIXEL_AXES)
    noise = recording.noise.least  # a low estimate of one pixel's standard deviation
    return [Flux(given, restored, noise * math.sqrt(pixels)) for given, restored, pixels in sums.T.tolist()]


def mean_misfit(values: Array, explained: Array, added_back: Array) -> list[float]:
    """Return each channel's mean of m - y over a tile. A pixel that was not fitted counts as zero.

    y is `values`, with NaN at those pixels. m is `explained` + `added_back`: the blurred scene, plus the part of the
    residual that has been added to the result.
    """
    means: list[float] = np.nan_to_num(explained + added_back - values).mean(_PIXEL_AXES).tolist()
    return means


def tile_leak(
    recording: Recording, owned: Window, restored: Array, misfit: Sequence[float], outliers: Mask | None
) -> list[Leak]:
    """Return each channel's leak in the window that a tile owns, which is the tile without its overlap.

    `misfit` is from `mean_misfit`. `outliers` marks the pixels that were left out as hot or dead. Both `outliers` and
    `restored` cover only the window `owned`.
    """
    by_mask = np.zeros(len(restored))
    if outliers is not None and outliers.any():
        by_mask = np.nansum(restored - recording.volume[owned], _PIXEL_AXES, where=outliers)
    pixels = restored[0].size
    return [Leak(mean * pixels, masked) for mean, masked in zip(misfit, by_mask.tolist(), strict=True)]


def judge_flux(flux: Flux, leaks: Sequence[Leak], amount: float, name: str, weight_flag: str) -> Review | None:
    """Doubt a channel whose flux has changed by more than the edges explain, and blame the larger cause.

    The saved image is input + `amount` * (result - input). `name` stands for the channel in the message, and
    `weight_flag` is the option that makes the result smoother, without its dashes.
    """
    if flux.ratio is None:
        return None
    by_fit = amount * sum(leak.by_fit for leak in leaks)
    by_mask = amount * sum(leak.by_mask for leak in leaks)
    change = flux.restored - flux.given
    # The leak counts only if it has the same sign as the change, and it is capped at the size of the change.
    unexplained = min(abs(change), math.copysign(1, change) * (by_fit + by_mask))
    if unexplained <= _allowed_change(flux):
        return None

    reason = f"{name} has {flux.ratio:.0%} of the input's flux"
    size = unexplained / flux.given
    if abs(by_mask) > abs(by_fit):
        reason += ", mainly through the pixels that were left out as hot or dead"
        suggestion = (
            "That is as it should be if they are flaws, such as cosmic rays. If they are signal, give --mask none."
        )
        return Review("doubtful", reason, suggestion, diagnostic=MASKED_FLUX, size=size)
    if change > 0:
        suggestion = _suggestion_for_gain(leaked=size, across_edges=(change - unexplained) / flux.given)
        return Review("doubtful", reason, suggestion, diagnostic="flux", size=size)
    suggestion = f"Faint light has been smoothed away. Lower --{weight_flag}, or give --add-residual to keep it."
    return Review("doubtful", reason, suggestion, weight_factor=_WEIGHT_FACTOR, diagnostic="flux", size=size)


def with_note_on_edges(review: Review, fluxes: Iterable[Flux]) -> Review:
    """Add a note to the reason of an improved result if a notable share of its flux has crossed the frame's edges."""
    notable = []
    for flux in fluxes:
        if flux.ratio is not None and abs(flux.restored - flux.given) > _allowed_change(flux):
            notable.append(flux.ratio)
    if review.verdict != "improved" or not notable:
        return review
    ratio = max(notable, key=lambda each: abs(each - 1))
    note = f"the flux is {ratio:.0%} of the input's, as light crosses the edges of what was fitted"
    return replace(review, reason=f"{review.reason}; {note}")


def _suggestion_for_gain(*, leaked: float, across_edges: float) -> str:
    """Explain a gain of flux, starting with its larger part. Both parts are fractions of the input's flux."""
    if leaked >= across_edges:
        return "The result cannot go below the background, which may be too high. Give a lower --background."
    return (
        f"Most of the gain ({across_edges:.0%} of the input's flux) is light that the PSF spread outside the frame, "
        "and that has been put back. To depend less on that estimate, record a wider field or more slices. "
        f"Only the other {leaked:.0%} is in doubt, and may come from noise or from too high a --background."
    )


def _allowed_change(flux: Flux) -> float:
    """Return the greatest change of a flux that is either small or within its noise."""
    return max(_MOST_CHANGE * flux.given, _SIGNIFICANT_SIGMAS * flux.noise)


def _background(recording: Recording, window: Window) -> Array | float:
    """Return the background in a window. If none is modelled, it is the camera's offset, or else zero."""
    if recording.background is None:
        return recording.photons.camera.offset if recording.photons else 0.0
    if isinstance(recording.background, float):
        return recording.background
    return recording.background[window]
