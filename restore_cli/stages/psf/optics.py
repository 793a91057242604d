"""Computes an image's PSF from a microscope's optics: for each channel, at a fitted aperture, and along the depth.

The aperture is the lens's numerical aperture, NA. A PSF that varies along the depth is held as one kernel at each of a
few depths, called nodes. `findings` are each channel's noise and flaws, and `watch` is called with the share of the
work that is done. A `spec` is the parsed value of `--psf`, such as `widefield:na=1.4,wavelength=520`.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from restore_cli.data.image import Image
from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.model.psf import Derived, Psf, derived_spec, is_named, prepare_psf, stacked
from restore_cli.model.psf.field import centres, whole_grid
from restore_cli.model.psf.figures import width_of
from restore_cli.model.psf.optics import optical_psf
from restore_cli.model.psf.record import USUAL_ERROR
from restore_cli.model.psf.spec import FITTED
from restore_cli.options.request import Request
from restore_cli.stages.inspect.findings import Findings
from restore_cli.stages.inspect.frames import middle_frame
from restore_cli.stages.psf.aperture import fit_aperture
from restore_cli.stages.psf.microscope import ChannelOptics, doubts_about_optics, format_spec, optics_of

# Where no aperture is recorded, `na=fit` starts from this fraction of the immersion medium's refractive index.
# The best lenses reach about that.
_WIDEST_APERTURE = 0.95

# Under `--psf-grid auto`, the PSF changes by about this fraction of its norm from one node to the next.
# It and the greatest number of nodes were chosen by trial.
_CHANGE_PER_NODE = 0.2
_MOST_NODES = 5

# The FWHM (full width at half maximum) of an Airy pattern in pixels, at Nyquist sampling. The FWHM is
# 0.51 wavelength / NA, and a Nyquist pixel is wavelength / (4 NA).
_NYQUIST_FWHM = 0.51 * 4
_MOST_ERROR = 0.5  # the cap on the PSF's relative error; a heuristic

# A scanning microscope's PSF differs more from its model than a widefield PSF does: the pinhole and the beam are never
# quite as stated, and each line is recorded at a different time.
_SCANNED = ("confocal", "two-photon")
# The relative error of such a PSF in 2-D, at Nyquist sampling. It was fitted on two confocal images, with pixels of 20
# and 60 nm, from the benchmark named "pairs". It also holds on that benchmark's other images.
_SCANNED_PLANE_ERROR = 0.05


def psf_of_optics(
    spec: Derived, image: Image | None, request: Request, findings: Sequence[Findings], watch: Callable[[float], None]
) -> Psf:
    """Compute the PSF from the optics in `spec`, and from those in the image's file where `spec` gives none."""
    optics = optics_of(image, spec)
    voxel = image.voxel if image else request.voxel_size
    shape = (image.depth, *image.stack.shape[1:]) if image else None
    warnings = _ignored_key_warnings(spec) + doubts_about_optics(image, spec)
    aperture = None
    if spec.values.get("na") == FITTED:
        aperture = _fitted_aperture(image, optics[0], request, findings, watch)
        optics = [ChannelOptics(kind, values | {"na": aperture}) for kind, values in optics]

    def kernels_for(**changed: float) -> list[Array]:
        """Compute each channel's kernel, with the `changed` values overriding its optics, and collect any warnings."""
        kernels = []
        for kind, values in optics:
            kernel, model_warnings = optical_psf(kind, values | changed, voxel, shape)
            warnings.extend(warning for warning in model_warnings if warning not in warnings)
            kernels.append(prepare_psf(kernel, *request.psf_adjustments).array)
        return kernels

    kernels = kernels_for()
    psf = Psf(kernels, warnings, error=_model_error(kernels, optics), aperture=aperture, origin="optics")
    grid = request.psf_grid
    if grid is None:
        return psf
    # The PSF changes with depth only through a mismatch between the sample's refractive index and the immersion's.
    can_vary = "sample-index" in spec.values and psf.is_volume and bool(shape and voxel)
    if isinstance(grid, tuple):
        is_only_along_depth = whole_grid(grid)[1:] == (1, 1)  # `whole_grid` gives (depths, rows, columns)
        if not (can_vary and is_only_along_depth):
            raise UsageError(
                "Optics vary only along a stack's depth. Give --psf-grid DEPTHS,1,1, and sample-index= in --psf."
            )
    if not can_vary:
        warnings.append("--psf-grid auto has no effect: optics vary only along a stack's depth, under sample-index=.")
        return psf

    # Depths are in micrometres from the coverslip.
    assert shape is not None
    assert voxel is not None
    spacing = voxel[0]
    slices = shape[0]
    middle_depth = spec.values.get("depth", 0.0)
    # A stack that would extend beyond the coverslip is moved to start at it, as it is under the default depth of 0.
    least_depth = max(middle_depth - spacing * (slices - 1) / 2, 0.0)
    if isinstance(grid, tuple):
        count = grid[0]
    else:
        greatest_depth = least_depth + spacing * slices
        count = _nodes_needed(kernels_for(depth=least_depth)[0], kernels_for(depth=greatest_depth)[0])
    [node_slices] = centres((count,), (slices,))  # the middles of `count` equal parts of the stack, in slices
    nodes = [kernels_for(depth=least_depth + spacing * place) for place in node_slices.tolist()]
    if optics[0].values.get("direction", 1) < 0:  # the last slice is the nearest to the coverslip
        nodes.reverse()
    return psf if count == 1 else psf.varying(nodes, (count, 1, 1))


def with_fitted_aperture(
    image: Image, request: Request, findings: Sequence[Findings], watch: Callable[[float], None]
) -> str | None:
    """Fit the aperture, and return the request's `--psf` with the fitted value as its `na`.

    Return None if the PSF is not computed from optics, if it already has `na=fit`, or if the fit finds no aperture
    below the nominal one.
    """
    spec = derived_spec(request.psf) if is_named(request.psf) else None
    if spec is None or spec.is_estimated or spec.values.get("na") == FITTED:
        return None
    optics = optics_of(image, spec)[0]
    aperture = _fitted_aperture(image, optics, request, findings, watch)
    if aperture >= optics.values["na"]:
        return None
    return with_aperture(request.psf, aperture)


def with_aperture(psf: str, aperture: float) -> str:
    """Return a specification of optics with this number as its `na`."""
    spec = derived_spec(psf)
    assert spec is not None
    return format_spec(spec._replace(values=spec.values | {"na": aperture}))


def _ignored_key_warnings(spec: Derived) -> list[str]:
    """Warn of the keys that are typed but have no effect."""
    warnings = []
    if spec.name == "two-photon" and "wavelength" in spec.values:
        warnings.append("wavelength= has no effect on a two-photon PSF.")
    if "direction" in spec.values and "sample-index" not in spec.values:
        warnings.append("direction= has no effect without sample-index=.")
    return warnings


def _model_error(kernels: list[Array], optics: Sequence[ChannelOptics]) -> float:
    """Return the relative error by which a real lens's PSF is taken to differ from these ideal kernels.

    The error is modelled as independent noise in each pixel, but in truth all the pixels within one Nyquist pixel have
    the same error. Independent noise would average out under finer sampling, so the error is scaled up to keep its
    power at low frequencies. With s pixels along the side of a Nyquist pixel, the factor is s in a plane. In a volume
    the factor is taken to be s^2, since the slices are then usually close together too.
    """
    oversampling = min(map(width_of, kernels)) / _NYQUIST_FWHM
    if kernels[0].ndim == 3:
        error = USUAL_ERROR * oversampling**2
    elif all(each.kind in _SCANNED for each in optics):
        error = _SCANNED_PLANE_ERROR * oversampling
    else:
        error = USUAL_ERROR * oversampling
    return min(max(error, USUAL_ERROR), _MOST_ERROR)


def _nodes_needed(shallowest: Array, deepest: Array) -> int:
    """Return how many nodes a stack needs, from how much the PSFs at its two ends differ."""
    one, other = stacked([shallowest, deepest])
    change = np.linalg.norm(one - other) / np.linalg.norm(one)
    return min(max(math.ceil(change / _CHANGE_PER_NODE), 1), _MOST_NODES)


def _fitted_aperture(
    image: Image | None,
    optics: ChannelOptics,
    request: Request,
    findings: Sequence[Findings],
    watch: Callable[[float], None],
) -> float:
    """Fit the aperture to the first channel of the middle frame, since all channels share their lens."""
    if image is None:
        raise UsageError("na=fit needs an image to fit it to. Name one with --from IMAGE.")
    # Without the keys that fix the PSF's size, the PSF is sized for the crop on which the aperture is fitted.
    unsized = {key: value for key, value in optics.values.items() if key not in ("size", "planes")}

    def psf_for(aperture: float, shape: tuple[int, ...]) -> Array:
        kernel, _ = optical_psf(optics.kind, unsized | {"na": aperture}, image.voxel, shape)
        return prepare_psf(kernel).array

    nominal = optics.values["na"]
    if nominal == FITTED:  # `na=fit` gives no number to start from
        recorded = image.recorded[0].optics.get("na") if image.recorded else None
        nominal = recorded or round(_WIDEST_APERTURE * optics.values.get("index", 1.0), 2)
    watch(0.0)
    channel = middle_frame(image, request, findings, is_volume=image.depth > 1)[0]
    return fit_aperture(channel, image.voxel, psf_for, nominal, watch)
