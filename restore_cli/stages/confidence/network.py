"""Runs the confidence network with NumPy. `training/fit.py` defines the same layers for training.

Three 4x4 convolutions of stride 2 reduce the two input planes to one feature vector for each 8x8 block. Three residual
3x3 convolutions follow, and a last 1x1 convolution gives the two outputs. Between the layers, arrays have the axes row,
column and channel.
"""

import functools
from importlib import resources

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from restore_cli.kernels import Array

_HALVING_LAYERS = 3
_DILATIONS = (1, 2, 1)  # of the residual layers

_PATCH_ROWS = 32  # output rows for each matrix product, so that its patches stay in the cache


def run_network(planes: Array) -> Array:
    """Return each block's real share and the logarithm of its blurredness, as (2, block rows, block columns).

    `planes` are the features of an image and of a restoration's change to it, with the shape (2, rows, columns). The
    real share is the fraction of the change that is true detail. The blurredness is the image's mean squared difference
    from the sharp scene, divided by its local variance.
    """
    *layers, (head_kernel, head_bias) = _layers()
    values = np.moveaxis(planes, 0, 2)
    for kernel, bias in layers[:_HALVING_LAYERS]:
        values = _rectified_convolution(values, kernel, bias, stride=2, dilation=1)
    for (kernel, bias), dilation in zip(layers[_HALVING_LAYERS:], _DILATIONS, strict=True):
        values += _rectified_convolution(values, kernel, bias, stride=1, dilation=dilation)
    outputs: Array = np.moveaxis(values @ head_kernel[0, 0] + head_bias, 2, 0)
    return outputs


@functools.cache
def _layers() -> list[tuple[Array, Array]]:
    """Load each layer's kernel, with the axes row, column, input and output, and its bias."""
    file = resources.files(__package__).joinpath("weights.npz")
    with file.open("rb") as stream, np.load(stream, allow_pickle=False) as arrays:
        return [
            (np.ascontiguousarray(arrays[f"kernel{number}"].transpose(2, 3, 1, 0)), arrays[f"bias{number}"])
            for number in range(len(arrays) // 2)
        ]


def _rectified_convolution(values: Array, kernel: Array, bias: Array, *, stride: int, dilation: int) -> Array:
    """Correlate with zeros beyond the edges, add the bias, and set negative values to zero (a ReLU)."""
    window_side = dilation * (len(kernel) - 1) + 1
    padded = np.pad(values, [(dilation, dilation), (dilation, dilation), (0, 0)])
    # `windows` has the axes (row, column, channel, row in the window, column in the window).
    windows = sliding_window_view(padded, (window_side, window_side), axis=(0, 1))
    windows = windows[::stride, ::stride, :, ::dilation, ::dilation]
    # With the channel last, as in the kernel, the convolution is the product of the flattened patches and a matrix.
    patches = windows.transpose(0, 1, 3, 4, 2)
    matrix = kernel.reshape(-1, len(bias))
    result = np.empty((*patches.shape[:2], len(bias)), np.float32)
    for top in range(0, len(result), _PATCH_ROWS):
        rows = slice(top, top + _PATCH_ROWS)
        np.matmul(patches[rows].reshape(-1, len(matrix)), matrix, out=result[rows].reshape(-1, len(bias)))
    result += bias
    return np.maximum(result, 0, out=result)
