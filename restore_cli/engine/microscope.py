"""From what a microscope's file records to each channel's PSF."""

from collections.abc import Sequence

from restore_cli.data.image import Image
from restore_cli.engine.request import Request
from restore_cli.errors import DataError
from restore_cli.model.psf import Derived, derived_spec
from restore_cli.model.psf.channel import TRANSMITTED, Channel
from restore_cli.model.psf.optics import NEEDED


def passing_channels(series: Image, request: Request) -> dict[int, str]:
    """Those that pass through a restoration by the optics, each with its note, if any fluorescence is left."""
    spec, auto = derived_spec(request.psf) if request.psf else None, request.auto
    is_optical = not spec.is_estimated if spec else auto and not request.psf and auto.scene in (None, "fluorescence")
    if not (is_optical and any(channel.is_fluorescence for channel in series.recorded)):
        return {}
    # A laser alone does not prove fluorescence, since Nikon records one for transmitted light too.
    needs_emission = any(channel.has_wavelength for channel in series.recorded)
    if spec and spec.name == "two-photon":
        needs_emission = False
    notes = {}
    for at, channel in enumerate(series.recorded):
        is_restorable = channel.has_wavelength if needs_emission else channel.is_fluorescence
        if channel.modality == TRANSMITTED:
            notes[at] = f"{_name(at, channel)} is transmitted light, which is not restored. It passes through."
        elif not (is_restorable or (spec and "wavelength" in spec.values)):
            notes[at] = f"{_name(at, channel)} records no wavelength, and passes through. Give wavelength= in --psf."
    return notes


def optics_of(series: Image | None, spec: Derived) -> list[tuple[str, dict[str, float]]]:
    """The kind of PSF and its values, for each channel or for all alike. What is typed overrides what is recorded."""
    recorded = (series and series.recorded) or [Channel()]
    if spec.name == "optics":
        require_models(recorded)
    each = [(one.modality if spec.name == "optics" else spec.name, one.optics | spec.values) for one in recorded]
    return each[:1] if all(own == each[0] for own in each) else each


def doubts_about_optics(series: Image | None, spec: Derived) -> list[str]:
    """Return a warning for each ambiguous or missing record that shapes the PSF and that `spec` does not override."""
    warnings = []
    for channel in series.recorded if series else ():
        doubts = dict(channel.doubts)
        if channel.modality == "confocal" and "pinhole" not in channel.optics:
            doubts.setdefault(
                "pinhole", "The file gives no pinhole size, so 1 Airy unit is assumed. Give pinhole= in --psf."
            )
        kind = channel.modality if spec.name == "optics" else spec.name
        if kind != "confocal":
            doubts.pop("pinhole", None)
        if "sample-index" not in spec.values:  # without it the PSF is symmetric along the depth
            doubts.pop("direction", None)
        warnings += [text for key, text in doubts.items() if key not in spec.values]
    return list(dict.fromkeys(warnings))


def require_models(recorded: Sequence[Channel]) -> None:
    for at, channel in enumerate(recorded):
        if channel.modality not in NEEDED:
            raise DataError(
                f"{_name(at, channel)} is {channel.modality} microscopy, for which there is no model of the PSF. Give "
                "--psf a measured one, or beads if the picture has some. A bright-field plane may take --scene photo."
            )


def _name(at: int, channel: Channel) -> str:
    return f"Channel {at + 1}" + f" ({channel.name})" * bool(channel.name)
