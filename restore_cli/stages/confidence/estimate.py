"""Estimates the confidence map of one change to one grey image.

The change d is a restored image less its input y. Keeping the "amount" A of the change gives the blend y + A d, and the
"real share" is the amount whose blend is nearest to the sharp scene. A small network estimates the real share for each
block of `BLOCK` x `BLOCK` pixels.
"""

import math
from dataclasses import dataclass

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.psf.figures import length_of
from restore_cli.stages.confidence.features import BLOCK, block_means, features_of
from restore_cli.stages.confidence.network import run_network

# A large image is estimated in tiles, to bound the memory. An output depends on the features up to 43 pixels away, and
# a feature on the pixels up to 48 further, so with this halo the tiles agree with the whole.
_TILE = 768  # pixels a side
_HALO = 96  # pixels around a tile


@dataclass(frozen=True)
class Confidence:
    """What the network estimates for each block of an image, on a scale on which white is 1."""

    block_shares: Array  # the real share: the amount of the change that brings the block nearest to the sharp scene
    squared_change: Array  # the mean square of the change
    contrast: Array  # the local standard deviation of the input
    blurredness: Array  # the input's mean squared difference from the sharp scene, divided by contrast^2

    @property
    def frame_share(self) -> float:
        """The real share of the whole frame. If it is above 1/2, the full result beats the input."""
        total = float(self.squared_change.sum())
        return float(np.sum(self.block_shares * self.squared_change)) / total if total else 0.0

    def benefit(self, amounts: Array | float) -> float:
        """Return by how much a blend with these amounts lowers the mean squared error.

        With the real share a, the amount A lowers a block's error by (a^2 - (a - A)^2) d^2 = (2a - A) A d^2.
        """
        return float(np.mean((2 * self.block_shares - amounts) * amounts * self.squared_change))

    def within(self, rows: slice, columns: slice) -> "Confidence":
        """Return the estimates for some of the blocks."""
        planes = self.block_shares, self.squared_change, self.contrast, self.blurredness
        return Confidence(*(plane[rows, columns] for plane in planes))


def estimate_confidence(image: Array, change: Array) -> Confidence:
    """Estimate the map for a grey float32 image whose white is about 1, and for a change of the same shape.

    The caller has shrunk both by the factor that `zoom_for` gives for the PSF.
    """
    padding = [(0, -side % BLOCK) for side in image.shape]  # up to whole blocks
    if any(after for _, after in padding):
        image = np.pad(image, padding, "symmetric")
        change = np.pad(change, padding)

    maps = np.empty((4, *(side // BLOCK for side in image.shape)), np.float32)  # one for each field of `Confidence`
    for top in range(0, image.shape[0], _TILE):
        for left in range(0, image.shape[1], _TILE):
            first_row = max(top - _HALO, 0)
            first_column = max(left - _HALO, 0)
            window = np.s_[first_row : top + _TILE + _HALO, first_column : left + _TILE + _HALO]
            features = features_of(image[window], change[window])
            shares, log_blurredness = run_network(features.planes)
            tile = np.stack([shares, block_means(change[window] ** 2), features.contrast, np.exp(log_blurredness)])
            without_halo = tile[:, _tile_blocks(top - first_row), _tile_blocks(left - first_column)]
            maps[:, _tile_blocks(top), _tile_blocks(left)] = without_halo
    return Confidence(*maps)


def zoom_for(kernel: Array, longest: float) -> int:
    """Return the whole factor by which to shrink an image until this PSF is at most `longest` pixels long."""
    return max(1, math.ceil(length_of(kernel) / longest))


def binned(image: Array, zoom: int) -> Array:
    """Shrink an image by averaging `zoom` x `zoom` pixels. Rows and columns that are left over are dropped."""
    if zoom == 1:
        return image
    rows, columns = (side // zoom for side in image.shape)
    row_means = image[: rows * zoom, : columns * zoom].reshape(rows, zoom, -1).mean(axis=1)
    means: Array = row_means.reshape(rows, columns, zoom).mean(axis=2)
    return means


def _tile_blocks(first_pixel: int) -> slice:
    """Return the blocks, along one axis, of the tile that starts at this pixel."""
    return slice(first_pixel // BLOCK, (first_pixel + _TILE) // BLOCK)
