"""The PSF of a microscope's optics: for each channel, at the aperture that fits, and along the depth."""

import math
from collections.abc import Sequence

import numpy as np

from restore_cli.data.image import Image
from restore_cli.engine.aperture import fit_aperture
from restore_cli.engine.frames import middle_frame
from restore_cli.engine.inspection import Findings
from restore_cli.engine.microscope import doubts_about_optics, optics_of
from restore_cli.engine.progress import Progress
from restore_cli.engine.request import Request
from restore_cli.errors import UsageError
from restore_cli.kernels import Array
from restore_cli.model.psf import Derived, Psf, derived_spec, is_named, prepare_psf, stacked
from restore_cli.model.psf.field import centres, whole_grid
from restore_cli.model.psf.figures import width_of
from restore_cli.model.psf.optics import optical_psf
from restore_cli.model.psf.record import USUAL_ERROR
from restore_cli.model.psf.spec import FITTED

_WIDEST = 0.95  # of the immersion's index, where no aperture is recorded
_CHANGE_PER_NODE, _MOST_DEPTHS = 0.2, 5
_NYQUIST_FWHM, _MOST_ERROR = 0.51 * 4, 0.5  # pixels of a wavelength over four times the aperture


def psf_of_optics(
    spec: Derived, series: Image | None, request: Request, findings: Sequence[Findings], progress: Progress
) -> Psf:
    """They need no picture, if they are all given."""
    optics, voxel, aperture = optics_of(series, spec), series.voxel if series else request.voxel, None
    stack = (series.depth, *series.stack.shape[1:]) if series else None
    warnings = ["wavelength= has no effect on a two-photon PSF."] * (
        spec.name == "two-photon" and "wavelength" in spec.values
    )
    warnings += doubts_about_optics(series, spec)
    if "direction" in spec.values and "sample-index" not in spec.values:
        warnings.append("direction= has no effect without sample-index=.")
    if spec.values.get("na") == FITTED:
        aperture = _aperture(series, *optics[0], request, findings, progress)
        optics = [(kind, values | {"na": aperture}) for kind, values in optics]

    def kernels(**changed: float) -> list[Array]:
        computed = [optical_psf(kind, values | changed, voxel, stack) for kind, values in optics]
        warnings.extend(text for _, doubts in computed for text in doubts if text not in warnings)
        return [prepare_psf(psf, *request.adjustments).array for psf, _ in computed]

    plain, asked = kernels(), request.psf_grid
    psf = Psf(plain, warnings, error=_error_of(plain), aperture=aperture, is_computed=True)
    is_deep = "sample-index" in spec.values and psf.is_volume and stack is not None and voxel is not None
    if isinstance(asked, tuple) and not (is_deep and whole_grid(asked)[1:] == (1, 1)):
        raise UsageError(
            "Optics vary only along a stack's depth. Give --psf-grid DEPTHS,1,1, and sample-index= in --psf."
        )
    if not (asked and is_deep and stack and voxel):
        return psf
    # `depth` is that of the middle slice, and `first` that of the slice nearest to the coverslip.
    first = max(spec.values.get("depth", 0.0) - voxel[0] * (stack[0] - 1) / 2, 0.0)
    count = (
        asked[0]
        if isinstance(asked, tuple)
        else _depths_for(kernels(depth=first), kernels(depth=first + voxel[0] * stack[0]))
    )
    nodes = [kernels(depth=first + voxel[0] * at) for at in centres((count,), stack[:1])[0].tolist()]
    if optics[0][1].get("direction", 1) < 0:
        nodes.reverse()
    return psf if count == 1 else psf.varying(nodes, (count, 1, 1))


def with_fitted_aperture(
    series: Image, request: Request, findings: Sequence[Findings], progress: Progress
) -> str | None:
    """The request's PSF with a smaller aperture than it names, if it names one and that fits better."""
    spec = derived_spec(request.psf) if is_named(request.psf) else None
    if spec is None or spec.is_estimated or spec.values.get("na") == FITTED:
        return None
    kind, values = optics_of(series, spec)[0]
    fitted = spec.values | {"na": _aperture(series, kind, values, request, findings, progress)}
    text = f"{spec.name}:" + ",".join(f"{key}={value:g}" for key, value in fitted.items())
    return text if fitted["na"] < values["na"] else None


def _error_of(kernels: list[Array]) -> float:
    """No lens is ideal. The pixels within one of Nyquist's size share that error, so it does not average out."""
    pixels = (min(map(width_of, kernels)) / _NYQUIST_FWHM) ** 2
    return min(USUAL_ERROR * max(pixels, 1), _MOST_ERROR)


def _depths_for(top: list[Array], bottom: list[Array]) -> int:
    one, other = stacked([top[0], bottom[0]])
    return min(math.ceil(np.linalg.norm(one - other) / np.linalg.norm(one) / _CHANGE_PER_NODE) or 1, _MOST_DEPTHS)


def _aperture(
    series: Image | None,
    kind: str,
    values: dict[str, float],
    request: Request,
    findings: Sequence[Findings],
    progress: Progress,
) -> float:
    """From the first channel of the middle frame, since all share their lens."""
    if series is None:
        raise UsageError("na=fit needs a picture to fit it to. Name one with --from IMAGE.")

    def psf_for(na: float, shape: tuple[int, ...]) -> Array:
        own = {key: value for key, value in values.items() if key not in ("size", "planes")} | {"na": na}
        return prepare_psf(optical_psf(kind, own, series.voxel, shape)[0]).array

    progress.enter("estimating")
    source = middle_frame(series, request, findings, is_volume=series.depth > 1)[0]
    recorded = series.recorded[0].optics.get("na") if series.recorded else None
    most = values["na"] if values["na"] != FITTED else recorded or round(_WIDEST * values.get("index", 1.0), 2)
    return fit_aperture(source, series.voxel, psf_for, most, progress.advance)
