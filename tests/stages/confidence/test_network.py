"""The confidence network, which estimates the fraction of a restoration's change that is real detail."""

from importlib import resources

import numpy as np
import pytest
from scipy import ndimage, signal
from skimage import data

from restore_cli.model.psf import parse_spec
from restore_cli.stages.confidence import estimate
from restore_cli.stages.confidence.estimate import estimate_confidence
from restore_cli.stages.confidence.network import run_network
from restore_cli.stages.psf.blind.preview import preview

WEIGHTS = resources.files("restore_cli.stages.confidence") / "weights.npz"


def test_the_weights_are_small_plain_arrays():
    assert len(WEIGHTS.read_bytes()) < 10**6
    with np.load(WEIGHTS, allow_pickle=False) as arrays:
        assert {arrays[name].dtype for name in arrays} == {np.dtype("float32")}


def test_the_layers_are_those_of_a_plain_convolutional_network():
    planes = np.random.default_rng(0).standard_normal((2, 40, 56)).astype(np.float32)
    with np.load(WEIGHTS) as arrays:
        layers = [(arrays[f"kernel{number}"], arrays[f"bias{number}"]) for number in range(7)]

    def correlated(values, layer, padding, dilation=1):
        kernels, biases = layer
        outputs, inputs, side, _ = kernels.shape
        dilated_side = dilation * (side - 1) + 1
        dilated = np.zeros((outputs, inputs, dilated_side, dilated_side))
        dilated[..., ::dilation, ::dilation] = kernels
        padded = np.pad(values, [(0, 0), (padding, padding), (padding, padding)])
        return np.array([signal.correlate(padded, kernel, "valid")[0] for kernel in dilated]) + biases[:, None, None]

    values = planes
    for layer in layers[:3]:  # stride 2, then ReLU
        values = correlated(values, layer, padding=1)[:, ::2, ::2].clip(0)
    for layer, dilation in zip(layers[3:6], (1, 2, 1), strict=True):  # residual layers
        values = values + correlated(values, layer, padding=dilation, dilation=dilation).clip(0)
    assert np.allclose(run_network(planes), correlated(values, layers[6], padding=0), atol=2e-3)


def test_tiles_agree_with_the_whole(monkeypatch):
    image = np.float32(data.camera()[:437, :500] / 255)
    change = image - ndimage.gaussian_filter(image, 2)
    whole = estimate_confidence(image, change)
    monkeypatch.setattr(estimate, "_TILE", 128)
    assert np.allclose(estimate_confidence(image, change).block_shares, whole.block_shares, atol=1e-4)


@pytest.mark.parametrize("assumed_psf", ["disk:4", "disk:7", "motion:13,angle=30"])
def test_the_estimated_share_of_real_detail_is_near_the_true_one(assumed_psf):
    sharp = np.float32(data.camera()[60:316, 130:386] / 255)
    noise = np.random.default_rng(0).normal(0, 0.004, sharp.shape)
    blurred = np.float32(ndimage.convolve(sharp, parse_spec("disk:4") / parse_spec("disk:4").sum()) + noise)
    change = preview(blurred, parse_spec(assumed_psf), weight=6e-4) - blurred
    # The factor t that brings blurred + t * change closest to the sharp image.
    true_share = np.sum((sharp - blurred) * change) / np.sum(change**2)
    assert estimate_confidence(blurred, change).frame_share == pytest.approx(true_share, abs=0.2)
