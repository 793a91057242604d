"""What is asked of a picture, in the terms of the options. `auto` fills it in, and it then runs like any other."""

from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Literal, NamedTuple

from restore_cli.data.units import Gamma
from restore_cli.engine.tile_sizes import TileChoice
from restore_cli.errors import UsageError
from restore_cli.model.psf import Adjustments
from restore_cli.model.psf.optics import Voxel
from restore_cli.settings import (
    Boundary,
    Channels,
    Nncgm,
    NncgmPenalty,
    NoiseModel,
    Scene,
    Settings,
    require_flag,
    require_grid,
)


@dataclass(frozen=True, kw_only=True)
class AutoOptions:
    """The choices that the user has made for `auto`. All but the first three are settings of a method."""

    scene: Scene | None = None
    gamma: Gamma | None = None
    add_residual: bool | None = None
    weight: float | None = None
    penalty: NncgmPenalty | None = None
    channels: Channels | None = None
    refine: bool | None = None
    noise_model: NoiseModel | None = None
    gain: float | None = None
    read_noise: float | None = None
    offset: float | None = None


class Choice(NamedTuple):
    topic: str
    value: str
    reason: str

    def __str__(self) -> str:
        return f"{self.topic}: {self.value}, as {self.reason}"


@dataclass(frozen=True, kw_only=True)
class Request:
    """Levels are stored values. The pixels of a mask, variance or background that is a file are in the `Series`.

    While `auto` is set, the settings are a stand-in and `psf` may be empty. Afterwards `choices` say what was chosen.
    """

    settings: Settings = field(default_factory=Nncgm)
    psf: str = ""  # as typed
    adjustments: Adjustments = field(default_factory=Adjustments)
    psf_grid: tuple[int, ...] | Literal["auto"] | None = None
    psf_error: float | Literal["auto"] | None = None  # by default, auto if the PSF is estimated and otherwise 0
    boundary: Boundary = "free"
    gamma: Gamma = "linear"
    mask: Path | Literal["auto"] | None = None
    saturation: float | None = None
    variance: Path | None = None
    background: Path | float | Literal["auto"] | None = None
    target_fwhm: float | Literal["auto"] | None = None
    point_sources: bool = False
    add_residual: bool = False
    voxel: Voxel | None = None
    axes: str | None = None
    dtype: str | None = None
    tile: TileChoice = "auto"
    shared_weight: bool = False
    memory: str = "auto"  # as typed
    auto: AutoOptions | None = None
    choices: tuple[Choice, ...] = ()

    def __post_init__(self) -> None:
        require_grid(self.psf_grid)
        _require_auto_or_within("--psf-error", self.psf_error, 0, 1)
        _require_auto_or_within("--target-fwhm", self.target_fwhm, 0.1, 200)
        for name in ("point_sources", "add_residual"):
            require_flag(name, getattr(self, name))


def _require_auto_or_within(flag: str, value: object, low: float, high: float) -> None:
    is_valid = value == "auto" if isinstance(value, str) else isinstance(value, Real) and low <= float(value) <= high
    if not (value is None or is_valid):
        raise UsageError(f"{flag} must be auto or a number from {low:g} to {high:g}, not {value!r}.")
