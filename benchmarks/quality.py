"""Part `quality`: compare each method's default result with scikit-image's Richardson-Lucy and Wiener filters.

The first table gives the mean PSNR and SSIM over six grey photographs, for four kinds of noise. The second shows what
joint channels and the refinement add on four colour photographs.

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

_SIDE = 192  # pixels
_MARGIN = 32  # pixels, mirrored round the input of the tuned filters
# Each case has a photograph, a PSF (None is the shake) and the noise's standard deviation.
_CASES = [
    ("camera", "gaussian:2", 0.01),
    ("astronaut", "disk:4", 0.003),
    ("coins", None, 0.01),
    ("chelsea", "gaussian:1.2", 0.03),
    ("coffee", "motion:11,angle=20", 0.01),
    ("text", None, 0.003),
]
_COLOUR_CASES = [("astronaut", None), ("chelsea", "disk:4"), ("coffee", "gaussian:1.5"), ("rocket", "motion:11")]
_Scores = tuple[float, float]  # the PSNR in dB, and the SSIM


def _jpeg(clean: Array, level: float) -> Array:
    """Add white noise to an image, and compress it as a JPEG of quality 85."""
    noisy = clean + scenes.noise(clean.shape, level)
    file = io.BytesIO()
    Image.fromarray(np.uint8(np.rint(255 * noisy.clip(0, 1)))).save(file, "jpeg", quality=85)
    return np.asarray(Image.open(file)) / 255


def _correlated(clean: Array, level: float) -> Array:
    """Add noise that is correlated between neighbouring pixels."""
    grain = ndimage.gaussian_filter(scenes.noise(clean.shape, 1), 0.7)
    return clean + level * grain / grain.std()


_NOISES: dict[str, Callable[[Array, float], Array]] = {
    "white": lambda clean, level: clean + scenes.noise(clean.shape, level),
    "JPEG 85": _jpeg,
    "correlated": _correlated,
    "10% impulses": lambda clean, level: scenes.with_impulses(clean + scenes.noise(clean.shape, level), 0.1),
}


def main() -> None:
    """Print the tables of grey and of colour photographs."""
    columns = []
    for name, add_noise in _NOISES.items():
        scores = [dict(_grey(*case, add_noise, has_outliers="impulses" in name)) for case in _CASES]
        columns.append(_means(scores))
    rows = [[solver, *(column.get(solver, "") for column in columns)] for solver in columns[0]]
    table(f"Mean PSNR in dB and SSIM over {len(_CASES)} photographs", ["solver", *_NOISES], rows)
    colour = _means([dict(_colour(*case)) for case in _COLOUR_CASES])
    table(f"The same over {len(_COLOUR_CASES)} colour photographs", list(colour), [list(colour.values())])


def _means(scores: list[dict[str, _Scores]]) -> dict[str, str]:
    """Average each solver's scores over the photographs, and format them as a table's cell."""
    cells = {}
    for solver in scores[0]:
        psnr, ssim = np.mean([photograph[solver] for photograph in scores], axis=0)
        cells[solver] = f"{psnr:.2f} / {ssim:.3f}"
    return cells


def _best(images: Iterable[Array], truth: Array) -> _Scores:
    """Return the scores of the image with the highest PSNR."""
    image = max(images, key=lambda image: scenes.psnr(image, truth))
    return scenes.psnr(image, truth), scenes.ssim(image, truth)


def _grey(
    scene: str, spec: str | None, level: float, add_noise: Callable[[Array, float], Array], *, has_outliers: bool
) -> Iterator[tuple[str, _Scores]]:
    """Yield each solver's name and scores for one grey photograph. With outliers, only two methods are run."""
    psf = scenes.psf(spec) if spec else scenes.shake()
    clean, truth = scenes.shot(_SIDE, psf, 0, scene)
    data = add_noise(clean, level).clip(0, 1)
    best = partial(_best, truth=truth)
    padded = np.pad(data, _MARGIN, "symmetric")
    frame = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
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
    """Yield the name and the scores of each setting of `nncgm`, for one colour photograph."""
    psf = scenes.psf(spec) if spec else scenes.shake()
    image = getattr(skimage.data, scene)()[20:300, 130:410] / 255
    data = signal.fftconvolve(image, psf[..., None], "valid")
    data += scenes.noise(data.shape, 0.01)
    top, left = ((taps - 1) // 2 for taps in psf.shape)
    truth = image[top : top + data.shape[0], left : left + data.shape[1]]
    yield "input", _best([data], truth)
    methods = {
        "nncgm": Nncgm(),
        "`--channels joint`": Nncgm(channels="joint"),
        "and `--refine`": Nncgm(channels="joint", refine=True),
    }
    for name, method in methods.items():
        yield name, _best([restore(data, psf, method, channel_axis=-1).image], truth)
