"""Train the confidence network on the examples in a folder, and save its weights. Only this module needs PyTorch.

    python -m training.fit FOLDER WEIGHTS.npz

Let y be an input, x its truth, and d the change that a restoration made. For each block of pixels, an example from
`training.examples` has p = <x - y, d>, q = |d|^2 and e = |x - y|^2. The blend y + a d has the squared error

    e - 2 a p + a^2 q

which is least at the amount a = p / q. The network's first output estimates that amount. Its second estimates the
logarithm of e over the squared local contrast, which says how blurred the input is. The constants are heuristics.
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
_HELD_OUT = "shots-0.npz"  # this shard is used only to measure the calibration

# The channels after each convolution that halves the image, and the dilation of each residual one that follows.
# `restore_cli.stages.confidence.network` runs the same layers.
_HALVING_CHANNELS = (16, 32, 48)
_DILATIONS = (1, 2, 1)

_TARGET_RANGE = (-0.3, 1.6)  # the true amount is clipped to this, so that a tiny change does not dominate the loss
_LEAST_ERROR = 1e-3  # of the squared contrast: an input with less error than this is simply sharp
_CHANGE_FLOOR = 0.02  # of the squared change: a remaining error below this earns little more
_BLEND_LOSS_WEIGHT = 0.5  # relative to the error of the amount
_BLUR_LOSS_WEIGHT = 0.04  # relative to the error of the amount
_TINY = 1e-12  # prevents a division by zero where nothing has changed
_BIN_EDGES = (0.15, 0.35, 0.5, 0.65, 0.85)  # of the estimated amount, in the printed calibration


class Network(nn.Module):
    """Three convolutions that halve the image, three residual ones, and two outputs for each block."""

    def __init__(self) -> None:
        super().__init__()
        inputs = (2, *_HALVING_CHANNELS[:-1])
        width = _HALVING_CHANNELS[-1]
        self.halving = nn.ModuleList(
            _normalised(nn.Conv2d(before, after, 4, stride=2, padding=1, bias=False))
            for before, after in zip(inputs, _HALVING_CHANNELS, strict=True)
        )
        self.residual = nn.ModuleList(
            _normalised(nn.Conv2d(width, width, 3, padding=step, dilation=step, bias=False)) for step in _DILATIONS
        )
        self.head = nn.Conv2d(width, 2, 1)
        with torch.no_grad():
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
            batch_planes, batch_sums = _turned(planes[batch], sums[batch])
            optimiser.zero_grad()
            loss(network(batch_planes), batch_sums).backward()
            nn.utils.clip_grad_norm_(network.parameters(), _MAX_GRADIENT_NORM)
            optimiser.step()
            schedule.step()
        network.eval()
        _save(network, weights)
        print(f"epoch {epoch + 1}: {_calibration(network, *held_out)}", flush=True)


def loss(outputs: Tensor, sums: Tensor) -> Tensor:
    """Return the loss of a batch. `sums` has p, q, e and the squared contrast along its second axis.

    The loss has three terms: the error of the amount, the logarithm of the share of the input's error that remains in
    the blend, and the error of the second output. The first two are averaged over two weightings of the blocks, one
    equal and one relative to the contrast.
    """
    amount, blurredness = outputs.unbind(1)
    along, change, error, contrast = sums.unbind(1)  # p, q, e and the squared contrast
    true_amount = (along / (change + _TINY)).clamp(*_TARGET_RANGE)
    kept = amount.clamp(0, 1)
    blend_error = (error - 2 * kept * along + kept**2 * change).clamp(min=0)

    total = torch.zeros(())
    for weights in (torch.ones(()), 1 / contrast):
        misfit = _sum(weights * change * (amount - true_amount) ** 2) / (_sum(weights * change) + _TINY)
        # The logarithm rewards keeping all of a good result. The floor stops a sharp input from dominating it.
        floor = _LEAST_ERROR * _sum(weights * contrast) + _CHANGE_FLOOR * _sum(weights * change)
        remaining = torch.log((_sum(weights * blend_error) + floor) / (_sum(weights * error) + floor))
        total = total + (misfit + _BLEND_LOSS_WEIGHT * remaining).mean() / 2
    true_blurredness = torch.log(error / contrast + _LEAST_ERROR)
    return total + _BLUR_LOSS_WEIGHT * functional.smooth_l1_loss(blurredness, true_blurredness)


def _normalised(convolution: nn.Conv2d) -> nn.Sequential:
    return nn.Sequential(convolution, nn.BatchNorm2d(convolution.out_channels))


def _sum(blocks: Tensor) -> Tensor:
    """Sum over the blocks of each example."""
    return blocks.sum((1, 2))


def _load(paths: list[Path]) -> tuple[Tensor, Tensor]:
    """Read these shards, and return all their planes and all their sums."""
    shards = [np.load(path) for path in paths]
    planes = np.concatenate([shard["planes"] for shard in shards])
    sums = np.concatenate([shard["sums"] for shard in shards])
    return torch.from_numpy(planes), torch.from_numpy(sums)


def _turned(planes: Tensor, sums: Tensor) -> tuple[Tensor, Tensor]:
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
    """Compare the estimated amount of each held-out example, over its whole frame, with the true one."""
    outputs = torch.cat([network(batch.float()) for batch in planes.split(_BATCH)])
    along, change, _, _ = sums.unbind(1)
    true = (_sum(along) / (_sum(change) + _TINY)).clamp(*_TARGET_RANGE)
    estimated = _sum(outputs[:, 0] * change) / (_sum(change) + _TINY)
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
