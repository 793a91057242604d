"""Make the confidence network's training examples: simulated photographs, restored under right and wrong PSFs.

    python -m training.examples FOLDER

Each photograph, or "shot", is restored either by the full solver or by `preview`. That is the quick deconvolution with
which the blind search for a PSF compares its candidates. The wrong PSFs include kernels that the blind search has
found, many of which are failures. The examples are written in shards, which are NPZ files for `training.fit`. All
probabilities and ranges are heuristics.
"""

import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import restore_cli
from restore_cli.kernels import Array
from restore_cli.model.psf import prepare_psf
from restore_cli.pipeline.machine import usable_cores
from restore_cli.stages.confidence.features import block_means, features_of
from restore_cli.stages.psf.blind.criterion import Criterion
from restore_cli.stages.psf.blind.nonparametric_kernel import find_nonparametric_kernel, finish_kernel
from restore_cli.stages.psf.blind.preview import preview
from restore_cli.stages.psf.blind.pyramid import GreyPyramid
from training.camera import GAMMA, Shot, random_blur, random_shot
from training.scenes import log_uniform

SIDE = 128  # of an example, in pixels

# Each shard is one file, and is made from its own seed.
_BLIND_SHARDS = 8  # whose shots are restored with the kernel that the blind search finds
_BLIND_SHOTS = 20  # in a shard; each gives a kernel and eight examples
_SHARDS = 36  # whose shots are restored with kernels drawn by `_candidate`
_SHOTS = 500  # in a shard; each gives three examples
_SOLVED_SHARE = 0.12  # the chance that one of a shot's three examples comes from the full solver
_LONGEST_CANDIDATE = 24  # pixels; before `restore` runs the network, it shrinks the image until the PSF is shorter


class Example(NamedTuple):
    """The network's input for one restoration, and the statistics from which its loss is computed."""

    planes: Array  # the input's detail and the change, both over the local contrast: (2, rows, columns)
    sums: Array  # four numbers for each block of 8x8 pixels: (4, rows of blocks, columns of blocks)


def main(folder: Path) -> None:
    """Write every shard into the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(usable_cores()) as pool:
        found = pool.map(partial(_write_blind_shard, folder), range(_BLIND_SHARDS))
        blind_kernels = [kernel for kernels in found for kernel in kernels]
        for number in pool.map(partial(_write_shard, folder, blind_kernels), range(_SHARDS)):
            print(f"shard {number + 1} of {_SHARDS}", flush=True)


def example_of(image: Array, restored: Array, truth: Array) -> Example:
    """Make one example from an input y, its restoration y + d, and the truth x.

    `sums` holds each block's means of (x - y) d, d^2 and (x - y)^2, and then its squared local contrast.
    """
    change = np.float32(restored.clip(0, 1) - image)
    error = truth - image
    planes, contrast = features_of(image, change)
    sums = [block_means(error * change), block_means(change * change), block_means(error * error), contrast**2]
    return Example(planes.astype(np.float16), np.float32(sums))


def _write_blind_shard(folder: Path, number: int) -> list[Array]:
    """Run the blind search on larger shots, save their restorations as examples, and return the kernels found."""
    random = np.random.default_rng([1, number])
    kernels = []
    examples = []
    while len(kernels) < _BLIND_SHOTS:
        shot = random_shot(random, 2 * SIDE)
        try:
            pyramid = GreyPyramid(shot.image.copy())
        except restore_cli.DataError:  # a blank shot
            continue
        kernel, zoom = find_nonparametric_kernel(pyramid, Criterion(pyramid), _LONGEST_CANDIDATE, watch=lambda _: None)
        kernel = finish_kernel(pyramid, kernel, zoom, _LONGEST_CANDIDATE)
        kernel = prepare_psf(kernel, center="centroid").array
        kernels.append(kernel)
        for restored in (_solved(shot, kernel, random), _previewed(shot, kernel, random)):
            examples += _quarters(shot, restored)
    _save(folder / f"blind-{number}.npz", examples)
    return kernels


def _write_shard(folder: Path, blind_kernels: Sequence[Array], number: int) -> int:
    """Restore each of a shard's shots under three candidate PSFs, save the examples, and return the shard's number."""
    random = np.random.default_rng([2, number])
    examples = []
    for _ in range(_SHOTS):
        shot = random_shot(random, SIDE)
        restorers = [_solved if random.random() < _SOLVED_SHARE else _previewed, _previewed, _previewed]
        for restorer in restorers:
            restored = restorer(shot, _candidate(shot, blind_kernels, random), random)
            examples.append(example_of(shot.image, restored, shot.truth))
    _save(folder / f"shots-{number}.npz", examples)
    return number


def _candidate(shot: Shot, blind_kernels: Sequence[Array], random: Generator) -> Array:
    """Draw a kernel that is right, nearly right, a simpler shape of the right size, or unrelated."""
    draw = random.random()
    if shot.blur is None or draw > 0.75:  # unrelated
        if random.random() < 0.4:
            return blind_kernels[random.integers(len(blind_kernels))]
        return random_blur(random, _LONGEST_CANDIDATE).kernel()
    if draw < 0.25:  # right
        blur = shot.blur
    elif draw < 0.42:  # nearly right
        blur = shot.blur.varied(random, spread=0.12)
    elif draw < 0.62:  # roughly right
        blur = shot.blur.varied(random, spread=0.4)
    else:  # a simple shape of about the right size
        blur = replace(shot.blur.varied(random, spread=0.25), kind=str(random.choice(["disc", "line", "gaussian"])))
    return replace(blur, span=min(blur.span, _LONGEST_CANDIDATE)).kernel()


def _previewed(shot: Shot, kernel: Array, random: Generator) -> Array:
    """Restore a shot by the blind search's preview at a random weight, sometimes in linear intensities."""
    weight = log_uniform(random, 1.5e-4, 4e-3)
    if random.random() < 0.15:
        return preview(shot.image**GAMMA, kernel, weight / 2).clip(0) ** (1 / GAMMA)
    return preview(shot.image, kernel, weight)


def _solved(shot: Shot, kernel: Array, random: Generator) -> Array:
    """Restore a shot by the full solver, with a random choice among the options that `restore auto` uses."""
    method = restore_cli.Nncgm(algorithm="first-order", refine=bool(random.random() < 0.8))
    gamma = "srgb" if random.random() < 0.2 else "linear"
    psf_error = 0.01 if random.random() < 0.6 else 0.0
    return restore_cli.restore(shot.image, kernel, method, gamma=gamma, psf_error=psf_error, jobs=1).image


def _quarters(shot: Shot, restored: Array) -> Iterator[Example]:
    """Cut a restored shot of twice the usual side into four examples."""
    for top, left in np.ndindex(2, 2):
        quarter = np.s_[top * SIDE : (top + 1) * SIDE, left * SIDE : (left + 1) * SIDE]
        yield example_of(shot.image[quarter], restored[quarter], shot.truth[quarter])


def _save(path: Path, examples: Sequence[Example]) -> None:
    planes, sums = zip(*examples, strict=True)
    np.savez(path, planes=np.array(planes), sums=np.array(sums))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
