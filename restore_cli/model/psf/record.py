"""A PSF as the stages take it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.blur import as_image

USUAL_ERROR = 0.01  # of a PSF that was measured or estimated with care


@dataclass(frozen=True)
class Psf:
    """One kernel, or one for each channel. `estimate` describes an estimate, for the log. `error` is a share."""

    kernels: list[Array]
    warnings: list[str] = field(default_factory=list)
    estimate: dict[str, Any] | None = None
    error: float = USUAL_ERROR

    @classmethod
    def point(cls, *, is_volume: bool = False) -> "Psf":
        """For the stages that come before the PSF is known."""
        return cls([np.ones((1,) * (2 + is_volume))])

    def has_automatic_error(self, asked: float | str | None) -> bool:
        """Under this --psf-error."""
        return asked == "auto" or (asked is None and self.estimate is not None)

    def error_for(self, asked: float | str | None) -> float:
        return self.error if self.has_automatic_error(asked) else float(asked or 0)

    @property
    def is_volume(self) -> bool:
        return self.kernels[0].ndim == 3

    @property
    def is_blind(self) -> bool:
        return self.estimate is not None and "sources" not in self.estimate

    @property
    def found_no_blur(self) -> bool:
        return self.is_blind and all(kernel.size == 1 for kernel in self.kernels)

    @property
    def array(self) -> Array:
        return self.kernels[0] if len(self.kernels) == 1 else stacked(self.kernels)


def stacked(kernels: Sequence[Array]) -> Array:
    """One image with a channel for each of these, padded to one size about their origins."""
    psfs = [as_image(kernel) for kernel in kernels]
    shape = np.max([psf.shape[1:] for psf in psfs], axis=0)
    before = [shape // 2 - np.array(psf.shape[1:]) // 2 for psf in psfs]
    pads = [
        [(0, 0), *zip(first, shape - psf.shape[1:] - first, strict=True)]
        for psf, first in zip(psfs, before, strict=True)
    ]
    return np.concatenate([np.pad(psf, pad) for psf, pad in zip(psfs, pads, strict=True)])
