"""A PSF as the stages take it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.blur import as_image
from restore_cli.model.psf.field import Grid, PsfField

# Where a PSF comes from: the user, a microscope's optics, or an estimate from the image's edges, stars, beads or limb.
Origin = Literal["given", "optics", "blind", "stars", "beads", "planet"]

USUAL_ERROR = 0.01  # of a PSF that was measured or estimated with care


@dataclass(frozen=True)
class Psf:
    """One kernel, or one for each channel. `estimate` describes an estimate, for the log. `error` is a share.

    If it varies over the frame, the kernels are those of the `field`'s sharpest node.
    """

    kernels: list[Array]
    warnings: list[str] = dataclasses.field(default_factory=list)
    estimate: dict[str, Any] | None = None
    error: float = USUAL_ERROR
    origin: Origin = "given"
    aperture: float | None = None  # if it was fitted
    field: PsfField | None = None
    sources: Sequence[Array] = ()  # 2-D cut-outs of the stars or beads that it was measured from, brightest first

    def varying(self, nodes: Sequence[Sequence[Array]], grid: Grid, places: tuple[Array, ...] | None = None) -> "Psf":
        """With these kernels, by node and channel."""
        alike = stacked([kernel for channels in nodes for kernel in channels])
        field = PsfField(alike.reshape(len(nodes), -1, *alike.shape[1:]), grid, places)
        is_volume = any(kernel.ndim == 3 for channels in nodes for kernel in channels)
        return replace(self, kernels=list(field.sharpest if is_volume else field.sharpest[:, 0]), field=field)

    @property
    def facts(self) -> dict[str, Any]:
        """For the log."""
        facts = {"psf_grid": self.field and self.field.counts, "fitted_na": self.aperture}
        return {key: value for key, value in facts.items() if value}

    @property
    def every_kernel(self) -> list[Array]:
        return self.kernels if self.field is None else [each for node in self.field.kernels for each in node]

    def has_automatic_error(self, asked: float | str | None) -> bool:
        """Under this --psf-error."""
        return asked == "auto" or (asked is None and self.estimate is not None)

    def error_for(self, asked: float | str | None) -> float:
        return self.error if self.has_automatic_error(asked) else float(asked or 0)

    @property
    def is_volume(self) -> bool:
        return self.kernels[0].ndim == 3

    @property
    def is_non_parametric(self) -> bool:
        """Whether it was estimated pixel by pixel, and not as a named shape."""
        return self.estimate is not None and "spec" not in self.estimate

    @property
    def found_no_blur(self) -> bool:
        """Whether a blind estimate has found the image to be sharp."""
        return self.origin == "blind" and all(kernel.size == 1 for kernel in self.kernels)

    @property
    def array(self) -> Array:
        """A field has its nodes first."""
        if self.field:
            nodes = self.field.kernels
            return nodes if len(self.kernels) > 1 else nodes.reshape(len(nodes), *self.kernels[0].shape)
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
