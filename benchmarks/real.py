"""Part `real`: compare `restore auto`, given no option, with Richardson-Lucy on photographs with real blur.

BENCH_PICTURES is the absolute path of the photographs' folder. NAME.sharp.EXT is the sharp original of NAME.EXT, if
there is one. For each photograph, the table gives `auto`'s verdict on its own result, and its time. Where there is an
original, it also gives the PSNR of the input and of both results. The last rows give the means and the worst gain.
"""

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import imageio.v3 as iio
import numpy as np
import tifffile
from scipy import ndimage, optimize, signal

from benchmarks import process, scenes
from benchmarks.report import table
from restore_cli import files
from restore_cli.kernels import Array

_BORDER = 0.075  # the width of the border that is not scored, as a fraction of the image's shorter side
_HARMFUL_LOSS = 0.1  # dB; a result that loses more than this counts as harmed
_SCORED_ITERATIONS = (
    10,
    20,
    40,
)  # Richardson-Lucy is scored after these numbers of iterations, and its best score counts


class _Scores(NamedTuple):
    """The PSNRs in dB of one photograph and its restorations."""

    blurred: float
    richardson_lucy: float
    auto: float


def main() -> None:
    """Print the table of photographs, if BENCH_PICTURES is set."""
    folder = os.environ.get("BENCH_PICTURES")
    if not folder:
        print("\nSet BENCH_PICTURES to a folder of blurred photographs to measure those.")
        return
    paths = [
        path for path in sorted(Path(folder).iterdir()) if files.is_input_name(path) and ".sharp." not in path.name
    ]
    header = ["image", "verdict", "seconds", "input, dB", "Richardson-Lucy, dB", "auto, dB"]
    with process.scratch():
        table(Path(folder).name, header, _rows(paths))


def _rows(paths: list[Path]) -> Iterator[list[object]]:
    """Yield a row for each photograph, and then the rows of the summary."""
    verdicts: Counter[str] = Counter()
    harmed: Counter[str] = Counter()  # by verdict
    all_scores = []
    for path in paths:
        output = f"out{files.default_suffix(path)}"
        try:
            process.python("-m", "restore_cli", "auto", str(path), "-o", output, "-q")
        except RuntimeError:
            verdicts["refused"] += 1
            yield [path.name, "refused", "", "", "", ""]
            continue
        log = process.log_of(output)
        verdict = log["review"]["verdict"]
        verdicts[verdict] += 1
        cells = ["", "", ""]
        sharp_path = next(path.parent.glob(f"{path.stem}.sharp.*"), None)
        if sharp_path:
            scores = _scores(path, output, sharp_path)
            all_scores.append(scores)
            if scores.auto < scores.blurred - _HARMFUL_LOSS:
                harmed[verdict] += 1
            cells = [f"{score:.1f}" for score in scores]
        yield [path.name, verdict, log["seconds"], *cells]

    means = [f"{mean:.2f}" for mean in np.mean(all_scores, axis=0)] if all_scores else ["", "", ""]
    yield ["all", ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()), "", *means]
    if all_scores:
        worst = min(scores.auto - scores.blurred for scores in all_scores)
        tally = f"{harmed.total()} harmed, {harmed['improved']} of them called improved"
        yield ["worst gain", tally, "", "", "", f"{worst:+.2f}"]


def _scores(path: Path, output: str, sharp_path: Path) -> _Scores:
    """Score one photograph. Richardson-Lucy gets our estimate of the PSF, or the central PSF if we found a grid."""
    blurred, restored, sharp = map(_grey, (path, output, sharp_path))
    psf = tifffile.imread(f"{output}.psf.tif")
    iterates = _richardson_lucy(blurred, psf[len(psf) // 2] if psf.ndim > 2 else psf)
    return _Scores(
        _aligned_psnr(blurred, sharp), max(_aligned_psnr(x, sharp) for x in iterates), _aligned_psnr(restored, sharp)
    )


def _grey(path: Path | str) -> Array:
    """Read an image as luma from 0 to 1, with the weights of ITU-R BT.601."""
    pixels = iio.imread(path)
    values = pixels / (np.iinfo(pixels.dtype).max if pixels.dtype.kind == "u" else 1)
    return values[..., :3] @ [0.299, 0.587, 0.114] if values.ndim == 3 else values


def _richardson_lucy(data: Array, psf: Array) -> Iterator[Array]:
    """Yield Richardson-Lucy's result after each of `_SCORED_ITERATIONS`. The input is padded by mirroring."""
    reach = max(psf.shape)
    x = padded = np.pad(data, reach, "reflect").clip(1e-4).astype(np.float32)
    for count in range(1, max(_SCORED_ITERATIONS) + 1):
        reblurred = signal.fftconvolve(x, psf, "same").clip(1e-4)
        x = x * signal.fftconvolve(padded / reblurred, np.flip(psf), "same")
        if count in _SCORED_ITERATIONS:
            yield x[reach:-reach, reach:-reach].clip(0, 1)


def _aligned_psnr(image: Array, truth: Array) -> float:
    """Return the PSNR inside the border, after the best affine warp of the truth and scaling of the image.

    The warp is needed because the sharp photograph was taken from a slightly different place.
    """
    border = round(_BORDER * min(truth.shape))
    spline = ndimage.spline_filter(truth)
    inner = image[border:-border, border:-border]
    # The search starts at the whole-pixel position in the truth that correlates best with `inner`.
    correlations = signal.correlate(truth - truth.mean(), inner - inner.mean(), "valid")
    start = np.array(np.unravel_index(correlations.argmax(), correlations.shape))

    def aligned_samples(warp: Array, step: int) -> tuple[Array, Array]:
        """Sample the scaled image and the warped truth every `step` pixels.

        `warp` has six numbers, all in pixels: a shift, and a 2x2 matrix of how that shift changes across the image.
        """
        places = np.indices(inner.shape)[:, ::step, ::step].reshape(2, -1)
        samples = inner[::step, ::step].ravel()
        shift = (start + warp[:2])[:, None]
        distortion = warp[2:].reshape(2, 2) @ (places / len(inner) - 0.5)
        moved = places + shift + distortion
        sharp = ndimage.map_coordinates(spline, moved, prefilter=False, mode="nearest")
        return samples * (samples @ sharp) / (samples @ samples), sharp  # the least-squares scaling

    step = 1 + len(inner) // 128  # the warp is fitted on at most 128 rows
    best = optimize.least_squares(lambda warp: np.subtract(*aligned_samples(warp, step)), np.zeros(6), max_nfev=15)
    return scenes.psnr(*aligned_samples(best.x, step=1))
