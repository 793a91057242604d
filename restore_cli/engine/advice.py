"""Warnings about data that the model cannot fit, and solves that stop short."""

from collections import Counter

import numpy as np

from restore_cli.engine.calibration import FLAW_NAMES
from restore_cli.engine.records import Entry
from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.methods import objective_of
from restore_cli.methods.outcome import Status
from restore_cli.settings import Settings

_BLOCK = 8
_NOTABLY_NEGATIVE = 0.01
_ADVICE = {
    Status.ITERATION_LIMIT: "at the iteration limit; raise --max-iter or loosen --tol",
    Status.STALLED: "as the steps no longer help; loosen --tol or raise --max-inner",
}


def fit_advice(
    settings: Settings, solves: list[Entry], fitted: int, negative: float, *, has_background: bool
) -> list[str]:
    """Of the pixels that were `fitted`, this many lie clearly below what the result is kept above."""
    if not fitted:
        raise DataError("Every pixel is no-data, masked or saturated: nothing to fit. Check --mask and --saturation.")
    warnings, share, name = [], min(negative / fitted, 1), settings.name
    if share > _NOTABLY_NEGATIVE and has_background:
        warnings.append(
            f"About {share:.0%} of the image is clearly below the background, but {name} keeps the result at or "
            "above it. Give a lower --background."
        )
    elif share > _NOTABLY_NEGATIVE:
        warnings.append(
            f"About {share:.0%} of the image is clearly negative, but {name} keeps the result at or above zero. "
            "Add --no-nonneg if negative values are meant, or --background auto if the black level is too high."
        )
    for status, count in Counter(Status(entry["status"]) for entry in solves).items():
        if status != Status.CONVERGED:
            which = f"{count} of {len(solves)} solves" if len(solves) > 1 else "The solve"
            warnings.append(f"{which} stopped short of --tol {_ADVICE[status]}.")
    return warnings


def flaw_advice(kinds: set[str], settings: Settings) -> list[str]:
    """An absolute fit is not misled by outliers."""
    harmless = set() if objective_of(settings).fit.is_smooth else {"hot_or_dead"}
    names = [name for kind, name in FLAW_NAMES.items() if kind in kinds - harmless]
    if not names:
        return []
    return [f"The picture seems to have {' and '.join(names)}, which will ring. Add --mask auto to leave them out."]


def negative_share(image: Array, noise: float = 0.0) -> float:
    """The share of the image that lies below zero by more than noise explains. A noisy black sky does not count."""
    if not np.fmin.reduce(image, axis=None) < 0:
        return 0.0
    height, width = (min(_BLOCK, side) for side in image.shape[-2:])
    rows, cols = image.shape[-2] // height, image.shape[-1] // width
    blocks = image[..., : rows * height, : cols * width].reshape(-1, height, cols, width)
    magnitude = np.fmax.reduce(np.abs(image), axis=None)
    blocks, noise = blocks / magnitude, noise / magnitude
    # Correlated noise does not average out in a block, hence a whole standard deviation and not a standard error.
    return float(np.mean(blocks.mean(axis=(1, 3)) < -np.maximum(blocks.std(axis=(1, 3)), noise) - 1e-3))
