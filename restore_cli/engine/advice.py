"""Warnings about data that the model cannot fit, and solves that stop short."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from restore_cli.engine.calibration import FLAW_NAMES
from restore_cli.engine.records import Entry
from restore_cli.errors import DataError
from restore_cli.kernels import Array
from restore_cli.methods import objective_of
from restore_cli.methods.outcome import Status
from restore_cli.model.observation import Observation
from restore_cli.settings import Settings

_BLOCK = 8
_NOTABLY_NEGATIVE = 0.01
_RIM_SIGMAS, _RIM_SHARE = 4, 0.002  # noise alone puts a sixtieth of that share so far out
_ADVICE = {
    Status.ITERATION_LIMIT: "at the iteration limit; raise --max-iter or loosen --tol",
    Status.STALLED: "as the steps no longer help; loosen --tol or raise --max-inner",
}


@dataclass
class FitAdvice:
    settings: Settings
    _fitted: int = 0
    _negative: float = 0.0
    _has_background: bool = False

    def count(self, observed: Observation, noise: float | None) -> None:
        self._fitted += int(np.count_nonzero(np.isfinite(observed.values)))
        self._has_background = observed.background is not None
        if objective_of(self.settings).nonneg:
            self._negative += negative_share(observed.excess, noise or 0.0) * observed.values.size

    def warnings(self, solves: list[Entry]) -> list[str]:
        if not self._fitted:
            raise DataError(
                "Every pixel is no-data, masked or saturated: nothing to fit. Check --mask and --saturation."
            )
        warnings, share, name = [], min(self._negative / self._fitted, 1), self.settings.name
        if share > _NOTABLY_NEGATIVE and self._has_background:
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


def dark_rim_advice(residual: Array, noise: float) -> list[str]:
    """Where a volume's blurred result is too bright although x can go no lower, the PSF sends too much light."""
    too_bright, too_dark = (np.mean(sign * residual > _RIM_SIGMAS * noise) for sign in (1, -1))
    if too_bright < _RIM_SHARE + 2 * too_dark:  # noise that is stronger than its model errs both ways
        return []
    return [
        "The PSF spreads more light beside bright bodies than the stack holds, which leaves dark rims round them. "
        "A lens seldom fills its aperture: try na a sixth lower in --psf, or a measured PSF."
    ]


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
