"""What the user has settled, and what the policy makes of the rest."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from restore_cli.engine.subject import Conditions
from restore_cli.pixels.units import Gamma
from restore_cli.settings import Channels, NncgmPenalty, NoiseModel, Scene, Settings


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """None is left to the policy. All but the first two are settings of a method."""

    scene: Scene | None = None
    gamma: Gamma | None = None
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
class Plan:
    """`psf`, `mask`, `saturation` and `background` are None where the user's stand, or none is needed."""

    settings: Settings
    psf: str | None
    gamma: Gamma
    mask: Literal["auto"] | None
    saturation: float | None
    background: Literal["auto"] | None
    choices: tuple[Choice, ...]

    def applied_to(self, conditions: Conditions) -> Conditions:
        return replace(
            conditions,
            mask=self.mask or conditions.mask,
            saturation=self.saturation or conditions.saturation,
            background=self.background or conditions.background,
        )
