"""Part `quality`: compare each method's default result with scikit-image's Richardson-Lucy and Wiener filters.

The first table gives the mean PSNR and SSIM over six grey photographs, for four kinds of noise. The second shows, on
four colour photographs, the gain from one penalty for all channels (`--channels joint`) and from denoising
(`--refine`).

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
# Each case has a photograph, a value of `--psf` (None means camera shake) and the noise's standard deviation.
_CASES = [
    ("camera", "gaussian:2", 0.01),
    ("astronaut", "disk:4", 0.003),
    ("coins", None, 0.01),
    ("chelsea", "gaussian:1.2", 0.03),
    ("coffee", "motion:11,angle=20", 0.01),
    ("text", None, 0.003),
]
# Each of these has a photograph and a PSF, as above.
_COLOUR_CASES = [("astronaut", None), ("chelsea", "disk:4"), ("coffee", "gaussian:1.5"), ("rocket", "motion:11")]
_Scores = tuple[float, float]  # the PSNR in dB, and the SSIM


def _jpeg(clean: Array, noise_sigma: float) -> Array:
    """Add white noise to an image, and compress it as a JPEG of quality 85."""
    noisy = clean + scenes.noise(clean.shape, noise_sigma)
    file = io.BytesIO()
    Image.fromarray(np.uint8(np.rint(255 * noisy.clip(0, 1)))).save(file, "jpeg", quality=85)
    return np.asarray(Image.open(file)) / 255


def _correlated(clean: Array, noise_sigma: float) -> Array:
    """Add noise that is correlated between neighbouring pixels."""
    grain = ndimage.gaussian_filter(scenes.noise(clean.shape, sigma=1), 0.7)
    return clean + noise_sigma * grain / grain.std()


# The functions that add each kind of noise, by its column in the table.
_NOISES: dict[str, Callable[[Array, float], Array]] = {
    "white": lambda clean, sigma: clean + scenes.noise(clean.shape, sigma),
    "JPEG 85": _jpeg,
    "correlated": _correlated,
    "10% impulses": lambda clean, sigma: scenes.with_impulses(clean + scenes.noise(clean.shape, sigma), share=0.1),
}


def main() -> None:
    """Print the tables of grey and of colour photographs."""
    columns = []
    for name, add_noise in _NOISES.items():
        scores = [dict(_grey_scores(*case, add_noise, has_outliers="impulses" in name)) for case in _CASES]
        columns.append(_means(scores))
    rows = [[solver, *(column.get(solver, "") for column in columns)] for solver in columns[0]]
    table(f"Mean PSNR in dB and SSIM over {len(_CASES)} photographs", ["solver", *_NOISES], rows)
    colour = _means([dict(_colour_scores(*case)) for case in _COLOUR_CASES])
    table(f"The same over {len(_COLOUR_CASES)} colour photographs", list(colour), [list(colour.values())])


def _means(scores: list[dict[str, _Scores]]) -> dict[str, str]:
    """Average each solver's scores over the photographs, and format them as a table's cell."""
    cells = {}
    for solver in scores[0]:
        psnr, ssim = np.mean([photograph[solver] for photograph in scores], axis=0)
        cells[solver] = f"{psnr:.2f} / {ssim:.3f}"
    return cells


def _best_scores(images: Iterable[Array], truth: Array) -> _Scores:
    """Return the scores of the image with the highest PSNR."""
    image = max(images, key=lambda image: scenes.psnr(image, truth))
    return scenes.psnr(image, truth), scenes.ssim(image, truth)


def _grey_scores(
    scene: str, spec: str | None, noise_sigma: float, add_noise: Callable[[Array, float], Array], *, has_outliers: bool
) -> Iterator[tuple[str, _Scores]]:
    """Yield each solver's name and scores for one grey photograph.

    If the noise has outliers, `nncgm` and `lad` are the only methods of ours that are run, besides `auto`.
    """
    psf = scenes.psf(spec) if spec else scenes.shake()
    clean, truth = scenes.shot(_SIDE, psf, noise_sigma=0, name=scene)
    data = add_noise(clean, noise_sigma).clip(0, 1)
    best_scores = partial(_best_scores, truth=truth)
    padded = np.pad(data, _MARGIN, "symmetric")
    frame = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    yield "input", best_scores([data])
    yield "Richardson-Lucy, default", best_scores([restoration.richardson_lucy(data, psf)])
    iterates = (restoration.richardson_lucy(padded, psf, num_iter=count)[frame] for count in (2, 5, 12, 30, 70))
    yield "Richardson-Lucy, tuned", best_scores(iterates)
    filtered = (restoration.wiener(padded, psf, balance)[frame] for balance in np.logspace(-4, 2, 19))
    yield "Wiener, tuned", best_scores(filtered)
    yield "auto", best_scores([auto(data, psf).image])
    for method in (Nncgm, Lad) if has_outliers else scenes.METHODS:
        result = restore(data, psf, method())
        yield method.name, best_scores([result.image])
        if method is Nncgm:
            reweighted = [replace(result.method, weight=result.method.weight * 1.6**power) for power in range(-2, 4)]
            yield "nncgm, tuned", best_scores(restore(data, psf, settings).image for settings in reweighted)


def _colour_scores(scene: str, spec: str | None) -> Iterator[tuple[str, _Scores]]:
    """Yield the name and the scores of each setting of `nncgm`, for one colour photograph."""
    psf = scenes.psf(spec) if spec else scenes.shake()
    image = getattr(skimage.data, scene)()[20:300, 130:410] / 255
    data = signal.fftconvolve(image, psf[..., None], "valid")
    data += scenes.noise(data.shape, sigma=0.01)
    top, left = ((taps - 1) // 2 for taps in psf.shape)
    truth = image[top : top + data.shape[0], left : left + data.shape[1]]
    yield "input", _best_scores([data], truth)
    methods = {
        "nncgm": Nncgm(),
        "`--channels joint`": Nncgm(channels="joint"),
        "and `--refine`": Nncgm(channels="joint", refine=True),
    }
    for name, method in methods.items():
        yield name, _best_scores([restore(data, psf, method, channel_axis=-1).image], truth)
