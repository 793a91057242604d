"""The blur of a photograph, from the photograph alone: candidates of several kinds, judged by its spectrum.

1. A disc or a straight streak, if the spectrum has its zeros and no free kernel explains them better.
2. A point, if even a free kernel explains little and no Gaussian is wider than a sharp picture's edges.
3. Otherwise whatever scores best. A free kernel can follow the scene's own spectrum, so it pays for its size.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from restore_cli.estimation.estimate import Estimate
from restore_cli.estimation.evidence import Evidence
from restore_cli.estimation.free_kernel import EDGE_SOFTNESS, free_kernel, polished
from restore_cli.estimation.picture import Picture
from restore_cli.estimation.shape_fits import ShapeFit, fit_shapes
from restore_cli.kernels import Array, thread_count
from restore_cli.model.psf import parse_spec, prepare_psf

_DOUBT = 7.0
_LARGEST_BLUR, _PICTURE_PER_BLUR = 200, 3
_BLOCK, _BLOCK_PER_KERNEL = 128, 2.8
# Each is a candidate's misfit over another's.
_HAS_ZEROS, _AS_GOOD, _EXPLAINS_LITTLE, _CONVINCING = 0.87, 1.03, 0.92, 0.85
_FREE_COST, _COST_PER_PIXEL = 1.02, 0.002
_WIDEST_SHARP = 0.75  # the sigma that a sharp picture may show
_NAMES = {"disk": "defocus", "motion": "straight motion", "gaussian": "Gaussian blur"}


def estimate_blur(grey: Array, size: int | None, watch: Callable[[float], None]) -> Estimate:
    """`grey` is NaN where a pixel is left out, and is overwritten. `watch` hears of the share that is done."""
    picture = Picture(grey)
    most = max(3, min(size or _LARGEST_BLUR, min(picture.shape) // _PICTURE_PER_BLUR))
    with ThreadPoolExecutor(min(2, thread_count())) as pool:
        searches = [pool.submit(free_kernel, picture, most, _DOUBT, lambda done: watch(0.7 * done))]
        searches.append(pool.submit(free_kernel, picture, most, 0.0, lambda done: None))
        cautious, bold = (search.result() for search in searches)
    assert cautious is not None
    free = [cautious] if bold is None else [cautious, bold]

    block = _BLOCK * 2 ** max(0, math.ceil(math.log2(_BLOCK_PER_KERNEL * max(cautious.shape) / _BLOCK)))
    evidence = Evidence(picture.telling_part(1, block)[0], block)
    point, misfits = evidence.misfits(np.ones((1, 1))), [evidence.misfits(kernel) for kernel in free]
    disk, motion, gaussian = fit_shapes(evidence, most)
    watch(0.8)

    rippled = min(disk, motion, key=lambda shape: shape.misfits.ripple)
    if rippled.misfits.ripple < min(_HAS_ZEROS * point.ripple, _AS_GOOD * min(each.ripple for each in misfits)):
        return _shape(rippled.spec)
    if gaussian.size < _WIDEST_SHARP and misfits[0].score > _EXPLAINS_LITTLE * point.score:
        return _sharp()
    costs = [m.score * (_FREE_COST + _COST_PER_PIXEL * max(k.shape)) for m, k in zip(misfits, free, strict=True)]
    smooth = min(disk, gaussian, key=lambda shape: shape.misfits.score)
    if smooth.misfits.score < min(costs):
        return _shape(disk.spec) if smooth is disk else _gaussian(gaussian)
    best = int(np.argmin(costs))
    return _free(polished(picture, free[best]), most, is_convincing=misfits[best].score < _CONVINCING * point.score)


def _shape(spec: str) -> Estimate:
    kind = _NAMES[spec.partition(":")[0]]
    return Estimate(parse_spec(spec), {"kind": kind, "spec": spec, "summary": f"{kind}, as --psf {spec}"})


def _gaussian(fit: ShapeFit) -> Estimate:
    return _sharp() if fit.size < _WIDEST_SHARP else _shape(f"gaussian:{math.sqrt(fit.size**2 - EDGE_SOFTNESS**2):.3g}")


def _sharp() -> Estimate:
    warning = (
        "The picture seems sharp: no blur could be found in it, so it is left as it is. "
        "If it is blurred, crop it to a part with clear edges, or give the --psf."
    )
    return Estimate(np.ones((1, 1)), {"kind": "sharp", "summary": "a point: no blur was found"}, [warning])


def _free(kernel: Array, most: int, *, is_convincing: bool) -> Estimate:
    rows, cols = (int(np.ptp(places)) + 1 for places in np.nonzero(kernel > 0.01 * kernel.max()))
    warnings = []
    if max(rows, cols) >= most - 1:
        warnings.append(
            f"The estimated blur fills the {most} pixels that it may take, so it is probably cut off. "
            "Give a larger blind:size=, or a larger part of the picture."
        )
    elif not is_convincing:
        warnings.append(
            "The estimated PSF explains the picture only a little better than no blur does. If the result rings, crop "
            "to a part with clear edges and one blur, bound it with blind:size=, or try disk: or motion: by hand."
        )
    facts = {"kind": "free", "summary": f"a free kernel of {cols}x{rows} pixels, as from camera shake"}
    return Estimate(prepare_psf(kernel, "centroid").kernel, facts, warnings)
