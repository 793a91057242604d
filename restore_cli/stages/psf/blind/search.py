"""The blur of a photograph, from the photograph alone.

The candidates are a free kernel, and the disc and the straight streak that fit the spectrum best. The one with the
greatest gain under the `criterion` is taken. If none gains enough, the picture is sharp or its blur is a Gaussian.
Where no one kernel is a clear gain, a camera that rolls is tried too.
"""

import math
from collections.abc import Callable
from operator import attrgetter, itemgetter
from typing import Literal

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.psf import Psf, parse_spec, prepare_psf
from restore_cli.model.psf.field import Grid, node_places
from restore_cli.model.psf.figures import length_of
from restore_cli.model.psf.record import USUAL_ERROR
from restore_cli.model.psf.spec import read_spec
from restore_cli.stages.psf.blind.criterion import Criterion
from restore_cli.stages.psf.blind.free_kernel import EDGE_SOFTNESS, enlarged, finished, free_kernel
from restore_cli.stages.psf.blind.pyramid import RISE, Pyramid
from restore_cli.stages.psf.blind.rotation import Rotation
from restore_cli.stages.psf.blind.shape_fits import fit_shapes

_LARGEST_BLUR, _PICTURE_PER_BLUR = 200, 3
_LARGEST_IF_NEARLY_SHARP = 11
_WIDE_SHAPES, _WIDE_ZOOM = 100, 3  # if a blur may be so large, its spectrum is also looked at on so coarse a scale
_LEAST_GAIN, _GAIN_IF_ABRUPT, _CLEAR_GAIN = 0.04, 0.08, 0.11
_MIDDLES, _SHORT = (128, 176), 32  # the sides of the parts that a second search takes, and its bound
_LARGER_THAN_MIDDLE = 1.75
_LEAD, _LEAST_TURN, _NODES = 0.006, 0.9, 7  # the gain and the pixels at a corner for which a roll is kept; along a side
_ABRUPT = 0.43  # the least abruptness of a sharp picture
_LEAST_SIGMA, _SIGMA_PER_ZOOM, _ZOOMS = 0.75, 0.22, (1.5, 2, 2.8, 4, 5.6, 8)
_USUAL_LENGTH = 26
_POINT = np.ones((1, 1))
_NAMES = {"disk": "defocus", "motion": "straight motion", "gaussian": "Gaussian blur"}


def estimate_blur(
    grey: Array,
    light: Array | None,
    size: int | None,
    grid: Grid | Literal["auto"] | None,
    watch: Callable[[float], None],
) -> Psf:
    """`grey` is NaN where a pixel is left out, and is overwritten. `watch` hears of the share that is done.

    The search is on the values as they are stored, since in linear light the lamps outweigh every edge. If the picture
    is to be restored as `light`, a free kernel is finished on that.
    """
    picture = Pyramid(grey)
    bound = most = max(3, min(size or _LARGEST_BLUR, min(picture.shape) // _PICTURE_PER_BLUR))
    criterion, is_abrupt = Criterion(picture), picture.abruptness() > _ABRUPT
    if picture.abruptness(2) > _ABRUPT:  # then a long kernel could only be the lines of the scene
        most = min(most, _LARGEST_IF_NEARLY_SHARP)
    frees = [free_kernel(picture, criterion, most, lambda done: watch(0.6 * done))]
    free_gains = [criterion.gain(*frees[0])]
    zooms = (1, _WIDE_ZOOM) if most > _WIDE_SHAPES and free_gains[0] < _CLEAR_GAIN else (1,)
    shapes = [fit_shapes(criterion.spectrum(zoom)[0], most, zoom) for zoom in zooms]
    specs = [spec for disk, motion, _ in shapes for spec in (disk, motion)]
    gains = {spec: criterion.gain(parse_spec(spec), is_free=False) for spec in specs}
    is_unclear = free_gains[0] < _CLEAR_GAIN and max(gains.values()) < _LEAST_GAIN and not is_abrupt
    sides = [side for side in _MIDDLES if is_unclear and _LARGER_THAN_MIDDLE * side < min(picture.shape)]
    for middle in filter(None, map(picture.middle, sides)):  # where a varying blur is most nearly one
        frees.append(free_kernel(middle, Criterion(middle), min(most, _SHORT), lambda _: watch(0.7)))
        free_gains.append(criterion.gain(*frees[-1]))
    (free, coarseness), gains[""] = frees[int(np.argmax(free_gains))], max(free_gains)
    spec, gain = max(gains.items(), key=itemgetter(1))
    if gain <= (_GAIN_IF_ABRUPT if is_abrupt else _LEAST_GAIN):
        found = _sharp() if is_abrupt else _gaussian(picture, read_spec(shapes[0][2])[1]["sigma"])
    elif spec:
        found = _shape(spec)
    else:
        found = _free(finished(picture if light is None else Pyramid(light), free, coarseness, most))
    if (size or (gain > _LEAST_GAIN and not spec)) and not is_abrupt and coarseness * max(_extent(free)) >= bound - 1:
        found.warnings.append(
            f"The estimated blur fills the {bound} pixels that it may take, so it is probably cut off. "
            "Give a larger blind:size=, or a larger part of the picture."
        )
    watch(0.8)
    if grid is None or (grid == "auto" and (not sides or gain > _CLEAR_GAIN)):
        return found
    return _turning(picture, [enlarged(*each) if each[1] > 1 else each[0] for each in frees], found, grid)


def _turning(picture: Pyramid, starts: list[Array], plain: Psf, grid: Grid | Literal["auto"]) -> Psf:
    """Unless a grid is asked for, it must explain the picture better than the `plain` estimate does."""
    rotation = max((Rotation(picture, start) for start in starts), key=attrgetter("gain"))
    if grid == "auto" and rotation.lead_over(plain.array) < -_LEAD:
        return plain
    rotation.search()
    if grid == "auto" and (rotation.lead_over(plain.array) < _LEAD or rotation.gain < 0 or rotation.turn < _LEAST_TURN):
        return plain
    grid = (1, _NODES, _NODES) if grid == "auto" else grid
    kernels = rotation.at(node_places(grid[1:], picture.shape))
    rows, cols = _extent(kernels[len(kernels) // 2])
    facts = {
        "kind": "free",
        "summary": f"a free kernel of about {cols}x{rows} pixels, as from a camera that also rolls",
    }
    return _found(kernels[len(kernels) // 2], [], facts).varying([[prepare_psf(each).array] for each in kernels], grid)


def _shape(spec: str, *warnings: str) -> Psf:
    kind = _NAMES[spec.partition(":")[0]]
    return _found(parse_spec(spec), list(warnings), {"kind": kind, "spec": spec, "summary": f"{kind}, as --psf {spec}"})


def _found(kernel: Array, warnings: list[str], facts: dict[str, str]) -> Psf:
    """A long blur is less exact: a camera that moves far also turns, and a wide disc changes with the depth."""
    return Psf([kernel], warnings, facts, USUAL_ERROR * max(1, length_of(kernel) / _USUAL_LENGTH))


def _gaussian(picture: Pyramid, sigma: float) -> Psf:
    """Where the spectrum shows no one blur, that of the sharpest edges: the scale at which they become abrupt."""
    warnings = []
    if sigma < _LEAST_SIGMA:
        zooms = [zoom for zoom in _ZOOMS if min(picture.shape) / zoom > 4 * RISE]
        sigma = EDGE_SOFTNESS + _SIGMA_PER_ZOOM * next(
            (zoom for zoom in zooms if picture.abruptness(zoom) > _ABRUPT), max(zooms, default=2)
        )
        warnings.append(
            "No one blur explains the picture, as where it changes with the depth. Only that of its sharpest edges is "
            "undone, and the softer parts stay soft. To restore one of those, crop to it."
        )
    return _shape(f"gaussian:{math.sqrt(sigma**2 - EDGE_SOFTNESS**2):.3g}", *warnings)


def _sharp() -> Psf:
    warning = (
        "The picture seems sharp: no blur could be found in it, so it is left as it is. "
        "If it is blurred, crop it to a part with clear edges, or give the --psf."
    )
    return Psf([_POINT], [warning], {"kind": "sharp", "summary": "a point: no blur was found"})


def _free(kernel: Array) -> Psf:
    rows, cols = _extent(kernel)
    facts = {"kind": "free", "summary": f"a free kernel of {cols}x{rows} pixels, as from camera shake"}
    return _found(prepare_psf(kernel, "centroid").array, [], facts)


def _extent(kernel: Array) -> list[int]:
    return [int(np.ptp(places)) + 1 for places in np.nonzero(kernel > 0.01 * kernel.max())]
