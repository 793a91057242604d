"""The blur of a photograph, from the photograph alone: candidates of several kinds, judged by its spectrum.

1. A disc or a straight streak, if the spectrum has its zeros and no free kernel explains them better.
2. A point, if the strongest edges are abrupt and no free kernel is clearly better.
3. Otherwise whatever scores best. A free kernel can follow the scene's own spectrum, so it pays for its size.

Rows of windows or of print fool a spectrum. So a candidate is dropped if undoing it leaves more edges than there were.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from restore_cli.estimation.evidence import Evidence, Misfits
from restore_cli.estimation.free_kernel import BOLD, CAUTIOUS, EDGE_SOFTNESS, edge_cost, free_kernel, polished
from restore_cli.estimation.pyramid import Pyramid
from restore_cli.estimation.shape_fits import ShapeFit, fit_shapes
from restore_cli.kernels import Array, thread_count
from restore_cli.model.psf import Psf, parse_spec, prepare_psf

_LARGEST_BLUR, _PICTURE_PER_BLUR = 200, 3
_BLOCK, _BLOCK_PER_KERNEL = 128, 2.8
# Each is a candidate's misfit over another's.
_HAS_ZEROS, _AS_GOOD, _CLEARLY, _CONVINCING = 0.88, 1.03, 0.7, 0.85
_FREE_COST, _COST_PER_PIXEL = 1.02, 0.002
_MOST_EDGES_FREE, _MOST_EDGES_SHAPE = 1.2, 1.5
_ABRUPT, _WIDEST_SHARP = 0.43, 0.75  # the least abruptness of a sharp picture, and the sigma that it may show
_POINT = np.ones((1, 1))
_NAMES = {"disk": "defocus", "motion": "straight motion", "gaussian": "Gaussian blur"}


class _Free(NamedTuple):
    kernel: Array
    misfits: Misfits
    edges: float  # their cost, over that under a point

    @property
    def score(self) -> float:
        return self.misfits.score * (_FREE_COST + _COST_PER_PIXEL * int(max(self.kernel.shape)))


def estimate_blur(grey: Array, size: int | None, watch: Callable[[float], None]) -> Psf:
    """`grey` is NaN where a pixel is left out, and is overwritten. `watch` hears of the share that is done."""
    picture = Pyramid(grey)
    most = max(3, min(size or _LARGEST_BLUR, min(picture.shape) // _PICTURE_PER_BLUR))
    with ThreadPoolExecutor(min(2, thread_count())) as pool:
        searches = [pool.submit(free_kernel, picture, most, CAUTIOUS, lambda done: watch(0.7 * done))]
        searches.append(pool.submit(free_kernel, picture, most, BOLD, lambda done: None))
        cautious, bold = (search.result() for search in searches)
    assert cautious is not None

    block = _BLOCK * 2 ** max(0, math.ceil(math.log2(_BLOCK_PER_KERNEL * max(cautious.shape) / _BLOCK)))
    evidence, plain = Evidence(picture.richest_crop(1, block)[0], block), edge_cost(picture, _POINT)
    free = [_Free(k, evidence.misfits(k), edge_cost(picture, k) / plain) for k in (cautious, bold) if k is not None]
    point, (disk, motion, gaussian) = evidence.misfits(_POINT), fit_shapes(evidence, most)
    # A long blur hides most edges, so undoing it rightly shows more; but then the spectrum leaves no doubt.
    free = [k for k in free if k.edges < _MOST_EDGES_FREE or k.misfits.score * k.edges < _CLEARLY * point.score]
    watch(0.8)

    def is_sound(shape: ShapeFit) -> bool:
        return edge_cost(picture, parse_spec(shape.spec)) < _MOST_EDGES_SHAPE * plain

    rippled = min(disk, motion, key=lambda shape: shape.misfits.ripple)
    rivals = [_HAS_ZEROS * point.ripple, *(_AS_GOOD * candidate.misfits.ripple for candidate in free)]
    if rippled.misfits.ripple < min(rivals) and is_sound(rippled):
        return _shape(rippled.spec)
    best = min(free, key=lambda candidate: candidate.score * candidate.edges**2, default=None)
    is_clear = best is not None and best.score * best.edges < _CLEARLY * point.score
    if picture.abruptness() > _ABRUPT and not is_clear:
        return _sharp()
    smooth = disk if disk.misfits.score < gaussian.misfits.score and is_sound(disk) else gaussian
    if best is None or smooth.misfits.score < best.score:
        return _shape(disk.spec) if smooth is disk else _gaussian(gaussian)
    is_convincing = best.misfits.score * min(best.edges, 1) < _CONVINCING * point.score
    return _free(polished(picture, best.kernel), most, is_convincing=is_convincing)


def _shape(spec: str) -> Psf:
    kind = _NAMES[spec.partition(":")[0]]
    return Psf([parse_spec(spec)], [], {"kind": kind, "spec": spec, "summary": f"{kind}, as --psf {spec}"})


def _gaussian(fit: ShapeFit) -> Psf:
    return _sharp() if fit.size < _WIDEST_SHARP else _shape(f"gaussian:{math.sqrt(fit.size**2 - EDGE_SOFTNESS**2):.3g}")


def _sharp() -> Psf:
    warning = (
        "The picture seems sharp: no blur could be found in it, so it is left as it is. "
        "If it is blurred, crop it to a part with clear edges, or give the --psf."
    )
    return Psf([_POINT], [warning], {"kind": "sharp", "summary": "a point: no blur was found"})


def _free(kernel: Array, most: int, *, is_convincing: bool) -> Psf:
    rows, cols = (int(np.ptp(places)) + 1 for places in np.nonzero(kernel > 0.01 * kernel.max()))
    warnings = []
    if max(rows, cols) >= most - 1:
        warnings.append(
            f"The estimated blur fills the {most} pixels that it may take, so it is probably cut off. "
            "Give a larger blind:size=, or a larger part of the picture."
        )
    elif not is_convincing:
        warnings.append(
            "The estimated PSF explains the picture only a little better than no blur does. If the result rings or is "
            "hardly sharper, crop to a part with clear edges and one blur, bound it with blind:size=, or try a shape "
            "by hand, from --psf disk:2 upwards."
        )
    facts = {"kind": "free", "summary": f"a free kernel of {cols}x{rows} pixels, as from camera shake"}
    return Psf([prepare_psf(kernel, "centroid").array], warnings, facts)
