"""The default picture beside the best that a weight can give, and beside scikit-image's filters.

"Tuned" means chosen with the sharp original at hand, which no user has. The filters' tuned runs also get a mirrored
margin, without which their edges ring.
"""

import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import restoration

from benchmarks import scenes
from benchmarks.report import table
from restore_cli import Lad, Nncgm, restore
from restore_cli.kernels import Array

_SIDE, _MARGIN = 256, 32
_CASES = [
    ("camera", "gaussian:2", 0.01),
    ("astronaut", "disk:4", 0.003),
    ("coins", None, 0.01),
    ("chelsea", "gaussian:1.2", 0.03),
    ("coffee", "motion:11,angle=20", 0.01),
    ("text", None, 0.003),
]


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
        scores = [dict(_scores(*case, add_noise, has_outliers="impulses" in name)) for case in _CASES]
        columns.append({solver: np.mean([score[solver] for score in scores]) for solver in scores[0]})
    rows = [[solver, *(f"{c[solver]:.2f}" if solver in c else "" for c in columns)] for solver in columns[0]]
    table(f"Mean PSNR in dB over {len(_CASES)} photographs", ["noise", *_NOISES], rows)


def _scores(
    scene: str, spec: str | None, level: float, add_noise: Callable[[Array, float], Array], *, has_outliers: bool
) -> Iterator[tuple[str, float]]:
    psf = scenes.psf(spec) if spec else scenes.shake()
    clean, truth = scenes.shot(_SIDE, psf, 0, scene)
    data = add_noise(clean, level).clip(0, 1)
    padded, frame = np.pad(data, _MARGIN, "symmetric"), np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]

    def best(images: Iterable[Array]) -> float:
        return max(scenes.psnr(image, truth) for image in images)

    yield "input", best([data])
    yield "Richardson-Lucy, default", best([restoration.richardson_lucy(data, psf)])
    counts = (1, 2, 3, 5, 8, 12, 20, 30, 50, 80, 130, 200)
    yield "Richardson-Lucy, tuned", best(restoration.richardson_lucy(padded, psf, count)[frame] for count in counts)
    yield "Wiener, unsupervised", best([restoration.unsupervised_wiener(data, psf, rng=0)[0]])
    yield "Wiener, tuned", best(restoration.wiener(padded, psf, balance)[frame] for balance in np.logspace(-4, 2, 25))
    for method in scenes.METHODS:
        if has_outliers and method not in (Nncgm, Lad):
            continue
        result = restore(data, psf, method())
        yield f"{method.name}, default", best([result.image])
        if method in (Nncgm, Lad):
            others = [replace(result.method, weight=result.method.weight * 2 ** (power / 2)) for power in range(-4, 6)]
            yield f"{method.name}, tuned", best(restore(data, psf, other).image for other in others)
