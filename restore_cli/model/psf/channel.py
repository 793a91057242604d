"""What a microscope's file records of one channel."""

from dataclasses import dataclass, field

TRANSMITTED = "transmitted-light"


@dataclass(frozen=True)
class Channel:
    """`modality` is the name of an optical PSF, or `TRANSMITTED`, or says in words what there is no model for."""

    name: str = ""
    modality: str = "widefield"
    optics: dict[str, float] = field(default_factory=dict)  # by the keys of the optical PSFs
    magnification: float = 0.0
    colour: int | None = None  # 0xRRGGBB, in which it is shown

    @property
    def is_fluorescence(self) -> bool:
        return self.modality != TRANSMITTED and not self.optics.keys().isdisjoint(("wavelength", "excitation"))
