"""What a microscope's file records about one channel: its name, its kind of microscopy and its optics."""

from dataclasses import dataclass, field

TRANSMITTED = "transmitted-light"  # the modality of a channel that is not fluorescence, such as brightfield
AXIAL_SECTION = "axial-section"  # a key whose presence in `optics` marks an XZ scan, whose rows are depths


@dataclass(frozen=True)
class Channel:
    """One channel's name, modality and optics.

    `modality` is the name of a PSF model, such as "confocal", or `TRANSMITTED`, or the description of a kind of
    microscopy that has no PSF model. `doubts` holds a warning for each value that the file leaves ambiguous. Its keys
    are "modality" and those of `optics`.
    """

    name: str = ""
    modality: str = "widefield"
    optics: dict[str, float] = field(default_factory=dict)  # with the keys of --psf, such as "na" and "wavelength"
    magnification: float = 0.0  # the objective's, or zero if it is unknown
    colour: int | None = None  # the colour in which the channel is displayed, as 0xRRGGBB
    is_spinning_disc: bool = False  # the modality is then "confocal", and the PSF is modelled as a point scanner's
    pinhole_um: float = 0.0  # the pinhole's physical diameter, or zero if it is unknown
    doubts: dict[str, str] = field(default_factory=dict)

    @property
    def is_fluorescence(self) -> bool:
        """Whether the channel records an emission or an excitation wavelength, and is not transmitted light."""
        return self.modality != TRANSMITTED and ("wavelength" in self.optics or "excitation" in self.optics)

    @property
    def has_wavelength(self) -> bool:
        """Whether the channel records the wavelength for its PSF: excitation if two-photon, and otherwise emission."""
        needed = "excitation" if self.modality == "two-photon" else "wavelength"
        return self.modality != TRANSMITTED and needed in self.optics
