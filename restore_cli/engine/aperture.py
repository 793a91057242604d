"""na=fit: the aperture under which a crop of the stack has the least objective. Lenses seldom fill theirs.

Too large an aperture sends light further out of focus than the stack has it, and x cannot go below zero to make up for
that. Too small a one is wider than the stack's finest detail.
"""

from collections.abc import Callable

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.stack import WHOLE
from restore_cli.engine.calibration import calibrate
from restore_cli.engine.inspection import Findings
from restore_cli.engine.request import Request
from restore_cli.engine.source import Source
from restore_cli.engine.subject import subject_of
from restore_cli.kernels import Array
from restore_cli.methods import solve
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution
from restore_cli.model.psf import Psf
from restore_cli.model.psf.optics import Voxel
from restore_cli.settings import Nncgm
from restore_cli.stages.inspect.flaws import Flaws
from restore_cli.stages.inspect.survey import crop_windows
from restore_cli.stages.weight import draw_sample, tune

_VOLUME, _PLANE, _CROPS = (24, 56, 56), (1, 192, 192), 16
_STEP, _MOST_STEPS = 0.89, 4
_REQUEST = Request(
    settings=Nncgm(algorithm="first-order", noise_model="poisson", penalty="root-hessian"), background="auto"
)


def fit_aperture(
    source: Source,
    voxel: Voxel | None,
    psf_for: Callable[[float, tuple[int, ...]], Array],
    most: float,
    watch: Callable[[float], None],
) -> float:
    """`psf_for` takes an aperture and a stack's shape. It steps down from the `most`, and ends by a parabola."""
    size = _VOLUME if source.shape[1] > 1 else _PLANE
    crop = max((source.unflawed(window)[0] for window in crop_windows(source.shape, size, _CROPS)), key=_contrast)
    if not _contrast(crop):
        return most
    series = Image(stack=crop, planes=np.arange(len(crop))[None, None], voxel=voxel)
    subject = subject_of(series, Psf([psf_for(most, crop.shape)]), _REQUEST)
    [own] = calibrate(subject, [Findings(Flaws(), source.noise)], _REQUEST).sources
    settings, observed = tune(draw_sample([own], "free", own.photons), _REQUEST.settings).settings, own.observe(WHOLE)

    def objective(steps: float) -> float:
        watch(steps / (_MOST_STEPS + 1))
        blur = Convolution(as_image(psf_for(most * _STEP**steps, crop.shape)), observed.values.shape)
        return solve(observed, blur, settings).objective

    tried, stride = [objective(0), objective(1)], 1.0
    if tried[1] >= tried[0]:  # the least may still lie between them
        tried, stride = [tried[0], objective(0.5), tried[1]], 0.5
    while tried[-1] < tried[-2] and len(tried) <= _MOST_STEPS and stride == 1:
        tried.append(objective(len(tried)))
    best = float(np.argmin(tried))
    if 0 < best < len(tried) - 1:
        above, least, below = tried[-3:]
        best += (above - below) / (2 * (above - 2 * least + below))
    return min(round(most * _STEP ** (stride * best), 2), most) if best else most


def _contrast(crop: Array) -> float:
    known = crop[np.isfinite(crop)]
    return float(known.std()) * known.size / crop.size if known.size else 0.0
