"""`restore auto` on really blurred pictures, with no option.

BENCH_PICTURES is the absolute path of their folder. NAME.sharp.EXT is the truth for NAME.EXT, if there is one.
"""

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import tifffile
from scipy import ndimage, optimize, signal

from benchmarks import process, scenes
from benchmarks.report import table
from restore_cli import files
from restore_cli.kernels import Array

_MARGIN = 0.075  # of a side, which is not scored
_HARM = 0.1  # dB; a greater loss counts as harm
_STOPS = (10, 20, 40)


def main() -> None:
    if not (folder := os.environ.get("BENCH_PICTURES")):
        print("\nSet BENCH_PICTURES to a folder of blurred pictures to measure those.")
        return
    paths = [
        path for path in sorted(Path(folder).iterdir()) if files.is_input_name(path) and ".sharp." not in path.name
    ]
    verdicts, scores = Counter[str](), list[list[float]]()
    harmed = Counter[str]()  # by verdict

    def rows() -> Iterator[list[object]]:
        for path in paths:
            output = f"out{files.default_suffix(path)}"
            try:
                process.python("-m", "restore_cli", "auto", str(path), "-o", output, "-q")
                verdict, seconds = process.log_of(output)["review"]["verdict"], process.log_of(output)["seconds"]
            except RuntimeError:
                verdict, seconds = "refused", ""
            verdicts[verdict] += 1
            truth = next(path.parent.glob(f"{path.stem}.sharp.*"), None) if verdict != "refused" else None
            scores.extend([_scores(path, output, truth)] if truth else [])
            if truth and scores[-1][2] < scores[-1][0] - _HARM:
                harmed[verdict] += 1
            yield [path.name, verdict, seconds, *([f"{score:.1f}" for score in scores[-1]] if truth else [""] * 3)]
        means = [f"{mean:.2f}" for mean in np.mean(scores, axis=0)] if scores else [""] * 3
        yield ["all", ", ".join(f"{count} {verdict}" for verdict, count in verdicts.items()), "", *means]
        if scores:
            worst = min(restored - blurred for blurred, _, restored in scores)
            tally = f"{harmed.total()} harmed, {harmed['improved']} of them called improved"
            yield ["worst gain", tally, "", "", "", f"{worst:+.2f}"]

    with process.scratch():
        table(Path(folder).name, ["picture", "verdict", "seconds", "input, dB", "Richardson-Lucy", "auto"], rows())


def _scores(path: Path, output: str, truth: Path) -> list[float]:
    """Richardson-Lucy gets our estimate of the PSF, or the middle one of a field, and its best stop."""
    blurred, restored, sharp = map(_grey, (path, output, truth))
    psf = tifffile.imread(f"{output}.psf.tif")
    peer = _richardson_lucy(blurred, psf[len(psf) // 2] if psf.ndim > 2 else psf)
    return [_psnr(blurred, sharp), max(_psnr(x, sharp) for x in peer), _psnr(restored, sharp)]


def _grey(path: Path | str) -> Array:
    pixels = iio.imread(path)
    values = pixels / (np.iinfo(pixels.dtype).max if pixels.dtype.kind == "u" else 1)
    return values[..., :3] @ [0.299, 0.587, 0.114] if values.ndim == 3 else values


def _richardson_lucy(data: Array, psf: Array) -> Iterator[Array]:
    """With a mirrored margin."""
    reach = max(psf.shape)
    x = padded = np.pad(data, reach, "reflect").clip(1e-4).astype(np.float32)
    for count in range(1, max(_STOPS) + 1):
        x = x * signal.fftconvolve(padded / signal.fftconvolve(x, psf, "same").clip(1e-4), np.flip(psf), "same")
        if count in _STOPS:
            yield x[reach:-reach, reach:-reach].clip(0, 1)


def _psnr(image: Array, truth: Array) -> float:
    """The truth was taken from a slightly other place, so it gets the best affine warp, and the image the best gain."""
    margin, spline = round(_MARGIN * min(truth.shape)), ndimage.spline_filter(truth)
    inner = image[margin:-margin, margin:-margin]
    matches = signal.correlate(truth - truth.mean(), inner - inner.mean(), "valid")
    start = np.array(np.unravel_index(matches.argmax(), matches.shape))

    def pair(warp: Array, step: int) -> tuple[Array, Array]:
        places, own = np.indices(inner.shape)[:, ::step, ::step].reshape(2, -1), inner[::step, ::step].ravel()
        moved = places + (start + warp[:2])[:, None] + warp[2:].reshape(2, 2) @ (places / len(inner) - 0.5)
        sharp = ndimage.map_coordinates(spline, moved, prefilter=False, mode="nearest")
        return own * (own @ sharp) / (own @ own), sharp

    step = 1 + len(inner) // 128
    best = optimize.least_squares(lambda warp: np.subtract(*pair(warp, step)), np.zeros(6), max_nfev=15)
    return scenes.psnr(*pair(best.x, 1))
