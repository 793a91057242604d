"""Train the confidence network on the examples in a folder, and save its weights. Only this module needs PyTorch.

    python -m training.fit FOLDER WEIGHTS.npz

Let y be an input, x its truth, and d the change that a restoration made. An example from `training.examples` has
`planes`, which are the network's input, and `sums`. For each block of 8x8 pixels, `sums` holds p = mean((x - y) d),
q = mean(d^2), e = mean((x - y)^2), and the squared local contrast c^2. The blend y + a d has the mean squared error

    e - 2 a p + a^2 q

which is least at a = p / q. That ratio is called the real share of the change, and the network's first output estimates
it. The second output estimates log(e / c^2), which says how blurred the input is. The constants are heuristics.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

_EPOCHS = 9
_BATCH = 48  # examples
_PEAK_LEARNING_RATE = 4e-3
_WARM_UP_SHARE = 0.08  # of the steps, during which the learning rate rises
_WEIGHT_DECAY = 0.02
_MAX_GRADIENT_NORM = 1.0
_HELD_OUT = "shots-0.npz"  # this file of examples is used only to measure the calibration

# `restore_cli.stages.confidence.network` runs the same layers, so the two modules must agree.
_HALVING_CHANNELS = (16, 32, 48)  # the output channels of each of the convolutions that halve the image
_DILATIONS = (1, 2, 1)  # of the residual convolutions that follow

_TARGET_RANGE = (-0.3, 1.6)  # p / q is clipped to this, so that a tiny change does not dominate the loss
_LEAST_ERROR = 1e-3  # an input with e / c^2 below this counts as sharp
_CHANGE_FLOOR = 0.02  # bringing the blend's error below this fraction of q lowers the loss little more
_BLEND_LOSS_WEIGHT = 0.5  # relative to the loss of the real share
_BLUR_LOSS_WEIGHT = 0.04  # relative to the loss of the real share
_TINY = 1e-12  # prevents a division by zero where nothing has changed
_BIN_EDGES = (0.15, 0.35, 0.5, 0.65, 0.85)  # of the estimated real share, in the printed calibration


class Network(nn.Module):
    """Three convolutions that halve the image, three residual ones, and two outputs for each block."""

    def __init__(self) -> None:
        super().__init__()
        inputs = (2, *_HALVING_CHANNELS[:-1])
        width = _HALVING_CHANNELS[-1]
        self.halving = nn.ModuleList(
            _normalised(nn.Conv2d(before, after, kernel_size=4, stride=2, padding=1, bias=False))
            for before, after in zip(inputs, _HALVING_CHANNELS, strict=True)
        )
        self.residual = nn.ModuleList(
            _normalised(nn.Conv2d(width, width, kernel_size=3, padding=dilation, dilation=dilation, bias=False))
            for dilation in _DILATIONS
        )
        self.head = nn.Conv2d(width, 2, kernel_size=1)
        with torch.no_grad():  # start with outputs that are nearly constant, at plausible values
            self.head.weight *= 0.1
            self.head.bias[:] = torch.tensor([0.4, -1.5])

    def forward(self, planes: Tensor) -> Tensor:
        """Map planes of the shape (examples, 2, rows, columns) to two outputs for each block of 8x8 pixels."""
        for layer in self.halving:
            planes = functional.relu(layer(planes))
        for layer in self.residual:
            planes = planes + functional.relu(layer(planes))
        return self.head(planes)


def main(folder: Path, weights: Path) -> None:
    """Train the network, and after each epoch save its weights and print its calibration."""
    torch.manual_seed(0)
    planes, sums = _load([path for path in sorted(folder.glob("*.npz")) if path.name != _HELD_OUT])
    held_out = _load([folder / _HELD_OUT])
    network = Network().to(memory_format=torch.channels_last)
    steps = len(planes) // _BATCH
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=_WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, _PEAK_LEARNING_RATE, _EPOCHS * steps, pct_start=_WARM_UP_SHARE
    )
    for epoch in range(_EPOCHS):
        network.train()
        for batch in torch.randperm(len(planes))[: steps * _BATCH].view(steps, _BATCH):
            batch_planes, batch_sums = _augmented(planes[batch], sums[batch])
            optimiser.zero_grad()
            loss(network(batch_planes), batch_sums).backward()
            nn.utils.clip_grad_norm_(network.parameters(), _MAX_GRADIENT_NORM)
            optimiser.step()
            schedule.step()
        network.eval()
        _save(network, weights)
        print(f"epoch {epoch + 1}: {_calibration(network, *held_out)}", flush=True)


def loss(outputs: Tensor, sums: Tensor) -> Tensor:
    """Return the loss of a batch. `sums` has p, q, e and c^2 along its second axis.

    The loss has three terms:

    1. the squared error of the estimated real share, with each block weighted by q
    2. log(the blend's error / the input's error)
    3. the error of the second output

    The first two are computed twice and averaged: once as they are, and once with each block divided by its c^2.
    """
    real_share, blurredness = outputs.unbind(1)
    p, q, e, c_squared = sums.unbind(1)
    true_share = (p / (q + _TINY)).clamp(*_TARGET_RANGE)
    kept = real_share.clamp(0, 1)
    blend_error = (e - 2 * kept * p + kept**2 * q).clamp(min=0)

    total = torch.zeros(())
    for weights in (torch.ones(()), 1 / c_squared):
        squared_share_errors = weights * q * (real_share - true_share) ** 2
        share_loss = _sum_over_blocks(squared_share_errors) / (_sum_over_blocks(weights * q) + _TINY)
        # The logarithm rewards keeping all of a good result. Without the floor, a sharp input, whose e is near 0,
        # would dominate this term.
        floor = _LEAST_ERROR * _sum_over_blocks(weights * c_squared) + _CHANGE_FLOOR * _sum_over_blocks(weights * q)
        error_after = _sum_over_blocks(weights * blend_error) + floor
        error_before = _sum_over_blocks(weights * e) + floor
        log_error_ratio = torch.log(error_after / error_before)
        total = total + (share_loss + _BLEND_LOSS_WEIGHT * log_error_ratio).mean() / 2
    true_blurredness = torch.log(e / c_squared + _LEAST_ERROR)
    return total + _BLUR_LOSS_WEIGHT * functional.smooth_l1_loss(blurredness, true_blurredness)


def _normalised(convolution: nn.Conv2d) -> nn.Sequential:
    """Follow a convolution with batch normalisation."""
    return nn.Sequential(convolution, nn.BatchNorm2d(convolution.out_channels))


def _sum_over_blocks(blocks: Tensor) -> Tensor:
    """Sum over the blocks of each example."""
    return blocks.sum((1, 2))


def _load(paths: list[Path]) -> tuple[Tensor, Tensor]:
    """Read these files of examples, and return all their planes and all their sums."""
    shards = [np.load(path) for path in paths]
    planes = np.concatenate([shard["planes"] for shard in shards])
    sums = np.concatenate([shard["sums"] for shard in shards])
    return torch.from_numpy(planes), torch.from_numpy(sums)


def _augmented(planes: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
    """Mirror and transpose a batch at random."""
    flips = [axis for axis in (2, 3) if torch.rand(()) < 0.5]
    planes = planes.float().flip(flips)
    sums = sums.flip(flips)
    if torch.rand(()) < 0.5:
        planes = planes.transpose(2, 3)
        sums = sums.transpose(2, 3)
    return planes.contiguous(memory_format=torch.channels_last), sums


@torch.no_grad()
def _calibration(network: Network, planes: Tensor, sums: Tensor) -> str:
    """Compare the estimated real share of each held-out example, over its whole frame, with the true one.

    The text ends with a pair for each bin: "0.25 is 0.23" means that estimates averaging 0.25 were truly 0.23.
    """
    outputs = torch.cat([network(batch.float()) for batch in planes.split(_BATCH)])
    p, q, _, _ = sums.unbind(1)
    true = (_sum_over_blocks(p) / (_sum_over_blocks(q) + _TINY)).clamp(*_TARGET_RANGE)
    estimated = _sum_over_blocks(outputs[:, 0] * q) / (_sum_over_blocks(q) + _TINY)
    bins = torch.bucketize(estimated, torch.tensor(_BIN_EDGES))
    pairs = (f"{estimated[bins == n].mean():.2f} is {true[bins == n].mean():.2f}" for n in range(len(_BIN_EDGES) + 1))
    return (
        f"loss {loss(outputs, sums):.4f}, mean error {(estimated - true).abs().mean():.3f}, "
        f"on the right side of 1/2 in {((estimated > 0.5) == (true > 0.5)).float().mean():.1%}; {', '.join(pairs)}"
    )


@torch.no_grad()
def _save(network: Network, path: Path) -> None:
    """Save each convolution's kernel and bias as plain arrays, with its batch normalisation folded in."""
    layers = [nn.utils.fuse_conv_bn_eval(*layer) for layer in (*network.halving, *network.residual)]
    arrays = {}
    for number, layer in enumerate([*layers, network.head]):
        arrays[f"kernel{number}"] = layer.weight.contiguous().numpy()
        arrays[f"bias{number}"] = layer.bias.numpy()
    np.savez(path, **arrays)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]))
