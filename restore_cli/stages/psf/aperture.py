"""Fits a microscope's effective numerical aperture (`na=fit`), which is usually below the nominal one.

A crop of the stack is restored under several apertures, and the aperture with the least objective (misfit plus penalty)
is taken. A wrong aperture raises the misfit:

- Too large an aperture spreads more flux out of focus than the stack holds there. Only negative values could
  compensate, and the result is kept nonnegative.
- Too small an aperture gives a PSF that is wider than the stack's finest detail.
"""

from collections.abc import Callable

import numpy as np

from restore_cli.data.image import Image
from restore_cli.data.stack import WHOLE
from restore_cli.kernels import Array
from restore_cli.linalg.parabola import vertex_offset
from restore_cli.methods import solve
from restore_cli.model.blur import as_image
from restore_cli.model.convolution import Convolution
from restore_cli.model.observation import Observation
from restore_cli.model.psf import Psf
from restore_cli.model.psf.optics import Voxel
from restore_cli.options.request import Request
from restore_cli.settings import Nncgm, Settings
from restore_cli.stages.inspect.calibration import calibrate
from restore_cli.stages.inspect.findings import Findings
from restore_cli.stages.inspect.flaws import Flaws
from restore_cli.stages.inspect.masked_volume import MaskedVolume
from restore_cli.stages.inspect.noise import Noise
from restore_cli.stages.inspect.recordings import recordings_of
from restore_cli.stages.inspect.survey import crop_windows
from restore_cli.stages.weight import draw_sample, tune

# The crop's depth, rows and columns, which keep the fit to a few seconds.
_VOLUME_CROP = (24, 56, 56)
_PLANE_CROP = (1, 192, 192)
_CANDIDATE_CROPS = 16  # this many crops are compared, and the one with most contrast is used

# Each step multiplies the aperture by this ratio, so the search reaches 0.89^4 = 63% of the nominal aperture. Both
# numbers were chosen by trial.
_STEP_RATIO = 0.89
_MOST_STEPS = 4

# The crop is restored with the options that `restore auto` chooses for fluorescence.
_REQUEST = Request(
    method=Nncgm(algorithm="first-order", noise_model="poisson", penalty="root-hessian"), background="auto"
)


def fit_aperture(
    channel: MaskedVolume,
    voxel: Voxel | None,
    psf_for: Callable[[float, tuple[int, ...]], Array],
    nominal: float,
    watch: Callable[[float], None],
) -> float:
    """Return the aperture, at most the `nominal` one, that suits the channel best.

    `psf_for` computes the PSF from an aperture and a stack's shape. `watch` is called with the progress, 0 to 1.
    """
    size = _VOLUME_CROP if channel.shape[1] > 1 else _PLANE_CROP
    # `unflawed` gives NaN at the pixels that are left out, such as masked or clipped ones.
    crops = (channel.unflawed(window)[0] for window in crop_windows(channel.shape, size, _CANDIDATE_CROPS))
    crop = max(crops, key=_contrast)
    if not _contrast(crop):
        return nominal
    observed, settings = _tuned_problem(crop, channel.noise, voxel, psf_for(nominal, crop.shape))

    def objective_after(steps: float) -> float:
        """Restore the crop under the aperture that is this many steps below the nominal one."""
        watch(steps / (_MOST_STEPS + 1))
        psf = psf_for(nominal * _STEP_RATIO**steps, crop.shape)
        return solve(observed, Convolution(as_image(psf), observed.values.shape), settings).objective

    steps = _best_steps(objective_after)
    if not steps:
        return nominal
    return min(round(nominal * _STEP_RATIO**steps, 2), nominal)


def _tuned_problem(crop: Array, noise: Noise, voxel: Voxel | None, psf: Array) -> tuple[Observation, Settings]:
    """Calibrate the crop and choose the penalty's weight once, so that the apertures' objectives can be compared."""
    plane_indices = np.arange(len(crop))[None, None]  # by frame, channel and slice
    image = Image(stack=crop, planes=plane_indices, voxel=voxel)
    findings = [Findings(Flaws(), noise)]
    # These are the pipeline's own steps. A recording is the crop with its PSF, and calibration adds the background and
    # the noise model. `tune` then chooses the weight on a sample of the recording.
    uncalibrated = recordings_of(image, Psf([psf]), _REQUEST, findings)
    [recording] = calibrate(uncalibrated, findings, _REQUEST).recordings.items
    sample = draw_sample([recording], boundary="free", photons=recording.photons)
    tuned = tune(sample, _REQUEST.settings)
    return recording.observe(WHOLE), tuned.settings


def _best_steps(objective_after: Callable[[float], float]) -> float:
    """Step down from the nominal aperture while the objective falls, and return the best (fractional) step count."""
    objectives = [objective_after(0), objective_after(1)]
    stride = 1.0  # the number of steps between one entry of `objectives` and the next
    if objectives[1] >= objectives[0]:  # the minimum may still lie between the two
        stride = 0.5
        objectives.insert(1, objective_after(stride))
    else:
        while objectives[-1] < objectives[-2] and len(objectives) <= _MOST_STEPS:
            objectives.append(objective_after(len(objectives)))
    best = float(np.argmin(objectives))
    if 0 < best < len(objectives) - 1:
        best += vertex_offset(*objectives[-3:])  # to the minimum of the parabola through the last three points
    return stride * best


def _contrast(crop: Array) -> float:
    """Return the standard deviation of the finite pixels, times their share of the crop."""
    known = crop[np.isfinite(crop)]
    return float(known.std()) * known.size / crop.size if known.size else 0.0
