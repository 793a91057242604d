"""Tries a photograph's PSF on a sample of it, to answer two questions that need the PSF.

1. How many pixels are impulse noise? A pixel is an impulse only if it is sharper than the PSF allows.
2. Did the blur act on the linear intensities or on the gamma-encoded values? A sample is restored under each
   assumption, and the results are compared.

A `Sample` holds the PSF and a list of small crops, its `survey`. The gamma "linear" means that the stored values are
used as they are. The gamma "srgb" means that the sRGB curve is undone first, which gives linear light.
"""

from dataclasses import replace

import numpy as np

from restore_cli.data.units import Units
from restore_cli.methods import objective_of
from restore_cli.methods.first_order import iteration_for
from restore_cli.model.psf import Psf, parse_spec
from restore_cli.model.psf.spec import read_spec
from restore_cli.pipeline.auto.policy import Questions, Trials
from restore_cli.pipeline.memory import crops_that_fit
from restore_cli.pipeline.records import Inspection, Run
from restore_cli.settings import Gamma, Nncgm
from restore_cli.stages.inspect.recordings import recordings_of
from restore_cli.stages.weight import Sample, draw_sample, tune

# The sRGB curve is undone if the `_cost` is then below this fraction of the cost in the stored values. In simulations,
# images that were blurred in their stored values give a ratio of 1 or more.
_MOST_COST_RATIO = 0.98

# The trial shows the gain of linear light only if the PSF is about right, and a blind estimate of a Gaussian's width is
# often 15% off. If the trial finds no gain, it is therefore repeated with the width multiplied by each of these.
_WIDTH_FACTORS = (0.85, 1.15)

_CROPS_TO_RESTORE = 4  # bounds the time of the trial


def try_psf(inspection: Inspection, psf: Psf, questions: Questions, run: Run) -> Trials:
    """Run the trials that the policy's `questions` ask for, and return their results."""
    run.progress.enter("choosing")
    if not any(questions):
        return Trials()
    as_stored = _sample(inspection, psf, "linear", run)
    trials = Trials(impulse_share=as_stored.outlier_share if questions.impulses else 0.0)
    if not questions.linear_light:
        return trials
    is_better = _is_clearly_better(_sample(inspection, psf, "srgb", run), than=as_stored)
    is_better = is_better or any(
        _is_clearly_better(_sample(inspection, other, "srgb", run), than=_sample(inspection, other, "linear", run))
        for other in _other_widths(psf)
    )
    return trials._replace(is_better_in_linear_light=is_better)


def _is_clearly_better(with_curve_undone: Sample, *, than: Sample) -> bool:
    """Tell whether crops restore clearly better with the sRGB curve undone than the same crops do as stored."""
    return _cost(with_curve_undone, "srgb") < _MOST_COST_RATIO * _cost(than, "linear")


def _other_widths(psf: Psf) -> list[Psf]:
    """Return a narrower and a wider copy of a Gaussian that was estimated blindly, or nothing for any other PSF."""
    if psf.origin != "blind" or psf.field or len(psf.kernels) > 1:
        return []
    spec = (psf.estimate or {}).get("spec")  # a named shape, such as "gaussian:1.4", or None
    sigma = read_spec(spec)[1].get("sigma") if spec else None  # of the blind search's shapes, only a Gaussian has one
    if sigma is None:
        return []
    kernels = [parse_spec(f"gaussian:{factor * sigma}") for factor in _WIDTH_FACTORS]
    return [replace(psf, kernels=[kernel / kernel.sum()]) for kernel in kernels]


def _sample(inspection: Inspection, psf: Psf, gamma: Gamma, run: Run) -> Sample:
    """Draw crops from the middle channel of the middle frame, with no variance map and no background."""
    image = replace(inspection.image, variance=None, background=None)
    request = replace(inspection.request, method=Nncgm(), gamma=gamma, background=None)
    recordings = recordings_of(image, psf, request, inspection.findings).items
    middle = [recordings[len(recordings) // 2]]
    # An image's share of a batch's memory depends on the number of cores, and so must not affect the number of crops.
    crops = crops_that_fit(middle, run.memory_beside(inspection, request), may_shrink=not run.memory_is_share)
    return draw_sample(middle, request.boundary, crops=crops)


def _cost(sample: Sample, gamma: Gamma) -> float:
    """Restore a few crops, and return sum|blurred result - data| * sqrt(total variation), in the file's stored values.

    Under the wrong gamma, the result either fits the data less well or has ringing, which adds to its variation.
    """
    units = Units(gamma=gamma)
    misfit = variation = 0.0
    stride = 1 + len(sample.survey) // _CROPS_TO_RESTORE
    for crop in sample.survey[::stride]:
        one_crop = replace(sample, survey=[crop])
        objective = objective_of(tune(one_crop, Nncgm()).settings)
        problem = one_crop.problems(objective)[0].astype(np.float32)
        iteration = iteration_for(problem)
        iteration.approach()  # takes first-order steps until the iterate is near the minimum
        scene = iteration.guess().x
        # The problem is solved on values that were divided by `scale`. The scene reaches beyond the crop, and
        # `blur.frame` picks the crop's own pixels from it.
        blurred = units.to_stored(problem.scale * problem.blur.apply(scene))
        data = units.to_stored(problem.scale * problem.fit.data)
        sharp = units.to_stored(problem.scale * scene[problem.blur.frame])
        misfit += float(np.sum(np.abs(blurred - data) * problem.fit.known))  # `known` is 0 at pixels with no data
        variation += float(np.abs(np.diff(sharp)).sum() + np.abs(np.diff(sharp, axis=-2)).sum())
    return float(misfit * variation**0.5)
