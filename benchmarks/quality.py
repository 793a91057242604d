"""The default picture beside the best that a weight can give, and beside scikit-image's filters.

"Tuned" means chosen with the sharp original at hand, which no user has. The filters' tuned runs also get a mirrored
margin, without which their edges ring.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import skimage.data
from PIL import Image
from scipy import ndimage, signal
from skimage import restoration

from benchmarks import scenes
from benchmarks.report import table
from restore_cli import Lad, Nncgm, auto, restore
from restore_cli.kernels import Array

_SIDE, _MARGIN = 192, 32
_CASES = [
    ("camera", "gaussian:2", 0.01),
    ("astronaut", "disk:4", 0.003),
    ("coins", None, 0.01),
    ("chelsea", "gaussian:1.2", 0.03),
    ("coffee", "motion:11,angle=20", 0.01),
    ("text", None, 0.003),
]
_COLOUR_CASES = [("astronaut", None), ("chelsea", "disk:4"), ("coffee", "gaussian:1.5"), ("rocket", "motion:11")]
_Scores = tuple[float, float]


def _jpeg(clean: Array, level: float) -> Array:
    noisy = clean + scenes.noise(clean.shape, level)
    Image.fromarray(np.uint8(np.rint(255 * noisy.clip(0, 1)))).save(file := io.BytesIO(), "jpeg", quality=85)
    return np.asarray(Image.open(file)) / 255


def _correlated(clean: Array, level: float) -> Array:
    grain = ndimage.gaussian_filter(scenes.noise(clean.shape, 1), 0.7)
    return clean + level * grain / grain.std()


_NOISES: dict[str, Callable[[Array, float], Array]] = {
    "white": lambda clean, level: clean + scenes.noise(clean.shape, level),
    "JPEG 85": _jpeg,
    "correlated": _correlated,
    "10% impulses": lambda clean, level: scenes.with_impulses(clean + scenes.noise(clean.shape, level), 0.1),
}


def main() -> None:
    columns = []
    for name, add_noise in _NOISES.items():
        columns.append(_means([dict(_grey(*case, add_noise, has_outliers="impulses" in name)) for case in _CASES]))
    rows = [[solver, *(column.get(solver, "") for column in columns)] for solver in columns[0]]
    table(f"Mean PSNR in dB and SSIM over {len(_CASES)} photographs", ["noise", *_NOISES], rows)
    colour = _means([dict(_colour(*case)) for case in _COLOUR_CASES])
    table(f"The same over {len(_COLOUR_CASES)} colour photographs", list(colour), [list(colour.values())])


def _means(scores: list[dict[str, _Scores]]) -> dict[str, str]:
    return {name: "{:.2f} / {:.3f}".format(*np.mean([each[name] for each in scores], axis=0)) for name in scores[0]}


def _best(images: Iterable[Array], truth: Array) -> _Scores:
    image = max(images, key=lambda image: scenes.psnr(image, truth))
    return scenes.psnr(image, truth), scenes.ssim(image, truth)


def _grey(
    scene: str, spec: str | None, level: float, add_noise: Callable[[Array, float], Array], *, has_outliers: bool
) -> Iterator[tuple[str, _Scores]]:
    psf = scenes.psf(spec) if spec else scenes.shake()
    clean, truth = scenes.shot(_SIDE, psf, 0, scene)
    data, best = add_noise(clean, level).clip(0, 1), partial(_best, truth=truth)
    padded, frame = np.pad(data, _MARGIN, "symmetric"), np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    yield "input", best([data])
    yield "Richardson-Lucy, default", best([restoration.richardson_lucy(data, psf)])
    yield "Richardson-Lucy, tuned", best(restoration.richardson_lucy(padded, psf, n)[frame] for n in (2, 5, 12, 30, 70))
    yield "Wiener, tuned", best(restoration.wiener(padded, psf, balance)[frame] for balance in np.logspace(-4, 2, 19))
    yield "auto", best([auto(data, psf).image])
    for method in (Nncgm, Lad) if has_outliers else scenes.METHODS:
        result = restore(data, psf, method())
        yield method.name, best([result.image])
        if method is Nncgm:
            others = [replace(result.method, weight=result.method.weight * 1.6**power) for power in range(-2, 4)]
            yield "nncgm, tuned", best(restore(data, psf, other).image for other in others)


def _colour(scene: str, spec: str | None) -> Iterator[tuple[str, _Scores]]:
    psf = scenes.psf(spec) if spec else scenes.shake()
    picture, rims = getattr(skimage.data, scene)()[20:300, 130:410] / 255, [(taps - 1) // 2 for taps in psf.shape]
    data = signal.fftconvolve(picture, psf[..., None], "valid")
    data += scenes.noise(data.shape, 0.01)
    truth = picture[rims[0] :, rims[1] :][: data.shape[0], : data.shape[1]]
    yield "input", _best([data], truth)
    methods = {"nncgm": Nncgm(), "`--channels joint`": Nncgm(channels="joint")}
    for name, method in (methods | {"and `--refine`": Nncgm(channels="joint", refine=True)}).items():
        yield name, _best([restore(data, psf, method, channel_axis=-1).image], truth)
