"""What a restoration has done to a tile. The result is compared with its own blur, which is the input without noise."""

import math
from typing import NamedTuple

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.noise import robust_sigma
from restore_cli.model.observation import Observation
from restore_cli.stages.inspect.abruptness import RISE, abruptness_of, strongest_rise
from restore_cli.stages.inspect.flaws import Mask, dilated
from restore_cli.stages.inspect.neighbours import finest_detail, greatest, smoothed
from restore_cli.stages.inspect.noise import measure_noise
from restore_cli.stages.inspect.survey import crop_windows

_PLANE, _VOLUME, _LEAST_SIDE = (1, 400, 400), (8, 160, 160), 16  # the most that is looked at, and the least
_SIGMAS = 4
_RIM_SHARE = 0.002  # noise alone puts a sixtieth of that share so far out
_STARS, _STAR_REACH = 30, 12
_HOLE_SIGMAS, _OF_THE_PEAK = 2, 0.005  # together, the depth of a ring that would pass
_ECHO_REACH, _NATURAL_ECHO = 12, 0.2  # a sharp scene's thin lines echo up to this
SMOOTHED_NOISE = 0.375  # what `smoothed` leaves of white noise of level 1


class Diagnostics(NamedTuple):
    """The defaults are those of a tile that shows nothing."""

    detail: float = 0.0  # the input's, beyond its noise: how much this tile counts
    sharpening: float = 1.0  # the ratio of the gradients' root mean squares
    concentration: float = 1.0  # how much more unevenly they lie. Undoing a blur gathers them; ringing spreads them.
    abruptness: float = 1.0  # the share of the strongest edges' rise over four pixels that one pixel makes
    unexplained: float = 0.0  # the share of the input's detail that is left in the residual, clear of the noise
    ringing: float = 0.0  # how much more its edges are echoed by opposite ones than the input's, or a scene's
    noise_gain: float = 1.0  # in the plainest parts
    holes: float = 0.0  # the depth of the ring round one bright star in four, over what would pass
    rims: float = 0.0  # in a volume, the share that is explained as far too bright, over what would pass
    below_floor: float = 0.0  # the share of the input that is clearly darker than the result may be
    is_emission: bool = False  # light on a background
    input_contrast: float = 0.0  # the standard deviation of the smoothed input, if that is clear of its noise
    result_contrast: float = 0.0  # that of the smoothed result, in the same tiles
    psf_peak: float = 0.0  # the fraction of the PSF's flux in its brightest pixel


def measure(
    observed: Observation, image: Array, explained: Array, *, has_outliers: bool, expected: float = 0.0
) -> Diagnostics:
    """`explained` is the blur of the result `image`, and may miss by what is `expected`. Channels are averaged."""
    if min(image.shape[2:]) < _LEAST_SIDE:
        return Diagnostics()
    window = crop_windows(image.shape, _VOLUME if image.shape[1] > 1 else _PLANE, 1)[0]
    arrays = observed.values, image, explained, observed.whitened(observed.values - explained)
    given, result, blurred, misfit = (array[:, *window].mean(axis=0) for array in arrays)
    known, level = np.isfinite(given), float(np.median(blurred[..., ::4, ::4]))
    unit = float(np.abs(np.where(known, given - level, 0)).max())
    sound = ~dilated(~known, 2) if known.mean() > 0.9 else known
    if not (unit > 0 and sound.any()):
        return Diagnostics()
    # About their level and in units of their range, they suit single precision.
    given, result, blurred = (((array - level) / unit).astype(np.float32) for array in (given, result, blurred))
    misfit = np.nan_to_num(misfit / unit).astype(np.float32)
    if has_outliers:
        known &= np.abs(misfit) < _SIGMAS * robust_sigma(misfit[known])
        misfit *= known
    given = np.where(known, given, blurred)

    noise = robust_sigma(finest_detail(misfit)[known][::5])
    is_seen = dilated(known)  # a filled hole is plainer than any picture
    had, has = (measure_noise([np.where(is_seen, array, np.nan)]).level for array in (given, result))
    diagnostics = Diagnostics(noise_gain=has / (had or math.inf), is_emission=observed.background is not None)
    if observed.points is not None:
        diagnostics = diagnostics._replace(holes=_holes(result[0], observed.points[:, *window][0, 0] / unit))
    input_contrast = float(smoothed(given)[sound].std())
    if input_contrast > _SIGMAS * SMOOTHED_NOISE * noise:
        result_contrast = float(smoothed(result)[sound].std())
        diagnostics = diagnostics._replace(input_contrast=unit * input_contrast, result_contrast=unit * result_contrast)
    residual, detail = smoothed(given - blurred), smoothed(given - _broad(given))
    energy = float(np.mean(detail[sound] ** 2, dtype=np.float64))
    after, before = (_gradients(smoothed(array), sound) for array in (result, blurred))
    if energy <= 2 * (SMOOTHED_NOISE * noise) ** 2 or not (before.any() and after.any()):
        return diagnostics
    is_clear = sound & (np.abs(smoothed(misfit)) > _SIGMAS * SMOOTHED_NOISE * max(noise, expected / unit))
    sharpening = math.sqrt(np.mean(after**2) / np.mean(before**2))
    if not diagnostics.is_emission:  # a point or a filament is two opposite edges
        diagnostics = diagnostics._replace(ringing=max(_echo(result) - max(_echo(blurred), _NATURAL_ECHO), 0.0))
    return diagnostics._replace(
        detail=unit * math.sqrt(energy),
        sharpening=sharpening,
        concentration=sharpening / float(np.sqrt(after).mean() / np.sqrt(before).mean()) ** 2,
        abruptness=_abruptness(result),
        unexplained=float(np.sum(residual[is_clear] * detail[is_clear])) / (energy * np.count_nonzero(sound)),
    )


def dark_rims(residual: Array, noise: float) -> float:
    """Where a volume's blurred result is too bright although x can go no lower, the PSF sends too much light."""
    too_bright, too_dark = (float(np.mean(sign * residual > _SIGMAS * noise)) for sign in (1, -1))
    return too_bright / (_RIM_SHARE + 2 * too_dark)  # noise that is stronger than its model errs both ways


def _holes(image: Array, points: Array) -> float:
    """By the medians on circles round the brightest stars, which neither a slope nor a neighbour moves."""
    inside = np.s_[_STAR_REACH:-_STAR_REACH, _STAR_REACH:-_STAR_REACH]
    peaks = np.where(points == greatest(points), points, 0)[inside]
    radii, depths = np.rint(np.hypot(*np.indices([2 * _STAR_REACH + 1] * 2) - _STAR_REACH)), []
    for top, left in zip(*np.unravel_index(np.argsort(-peaks, axis=None)[:_STARS], peaks.shape), strict=True):
        if peak := peaks[top, left]:
            around = image[top : top + len(radii), left : left + len(radii)]
            *inner, outer = (np.median(around[radii == radius]) for radius in range(2, _STAR_REACH + 1))
            scatter = robust_sigma(around[radii == _STAR_REACH] - outer)
            depths.append((outer - min(inner)) / (_HOLE_SIGMAS * scatter + _OF_THE_PEAK * peak))
    return float(np.quantile(depths, 0.75)) if depths else 0.0


def _broad(image: Array) -> Array:
    for step in (1, 2, 4, 8):
        image = smoothed(image, step)
    return image


def _gradients(image: Array, where: Mask) -> Array:
    down, across = np.diff(image, axis=-2)[..., :-1], np.diff(image)[..., :-1, :]
    lengths: Array = np.sqrt(down * down + across * across)[where[..., :-1, :-1]]
    return lengths


def _echo(image: Array) -> float:
    """The most negative correlation between the gradients and those nearby."""
    slopes = np.array(np.gradient(smoothed(image), axis=(-2, -1)))
    power = np.abs(np.fft.rfft2(slopes - slopes.mean(axis=(-2, -1), keepdims=True))) ** 2
    lags = np.roll(np.fft.irfft2(power.sum(axis=(0, 1)), image.shape[-2:]), _ECHO_REACH, (0, 1))
    return float(-lags[: 2 * _ECHO_REACH + 1, : 2 * _ECHO_REACH + 1].min() / (lags.max() or 1.0))


def _abruptness(image: Array) -> float:
    """Along the softer axis."""
    axes = image[..., ::3, :], image.swapaxes(-1, -2)[..., ::3, :]
    one, whole = (
        [float(strongest_rise(np.abs(lines[..., n:] - lines[..., :-n]))) for lines in axes] for n in (1, RISE)
    )
    return abruptness_of(one, whole)
