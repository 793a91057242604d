"""Brings colours that are too bright into range. Clamping each on its own would turn an orange star white."""

import numpy as np
from numpy.typing import NDArray

from restore_cli.files.storage import Pixels

_WIDEST_CORE, _WINGS = 6, 4  # pixels
_DARK_SKY = 0.1  # of the range: the most by which the rim about a star may vary
REACH = _WIDEST_CORE + 2 * _WINGS  # how far away a pixel can bear on another's result


def dimmed(colours: Pixels, over: NDArray[np.bool_], top: float) -> Pixels:
    """Each pixel that is `over` keeps its hue, with `top` for its brightest colour. Colours are the first axis."""
    from scipy import ndimage

    result = np.array(colours, np.float64)
    result[:, over] *= top / np.fmax.reduce(result[:, over], axis=0)
    cores, _ = ndimage.label(over, np.ones((3, 3)))
    for number, box in enumerate(ndimage.find_objects(cores), 1):
        if max(side.stop - side.start for side in box) <= _WIDEST_CORE:
            rows, cols = (slice(max(side.start - _WINGS, 0), side.stop + _WINGS) for side in box)
            core = cores[rows, cols] == number
            if np.array_equal(core, over[rows, cols]):
                _keep_star_colour(colours[:, rows, cols], result[:, rows, cols], core, top)
    return result


def _keep_star_colour(before: Pixels, after: Pixels, core: NDArray[np.bool_], top: float) -> None:
    """A star's fainter colours come out less sharp, so less of them lies in its core. Their wings give up the rest."""
    is_rim = np.ones_like(core)
    is_rim[1:-1, 1:-1] = False
    rim = before[:, is_rim].astype(np.float64)
    if not (np.isfinite(before).all() and np.ptp(rim, axis=1).max() < _DARK_SKY * top):
        return
    sky = np.median(rim, axis=1, keepdims=True)
    wings = after[:, ~core] - sky
    whole = (before.reshape(len(before), -1) - sky).sum(axis=1)
    kept = (after.reshape(len(after), -1) - sky).sum(axis=1)
    brightest = whole.argmax()
    if whole[brightest] <= 0 or not 0 < kept[brightest] < whole[brightest]:
        return
    surplus, spare = kept - whole * kept[brightest] / whole[brightest], wings.clip(0).sum(axis=1)
    shares = np.divide(surplus, spare, out=np.zeros_like(spare), where=spare > 0).clip(0, 1)
    after[:, ~core] -= shares[:, None] * wings.clip(0)
