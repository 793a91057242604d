"""Reading the optics from ImageJ's Info text, whose keys are spelt as Bio-Formats spells them."""

import numpy as np
import pytest
import tifffile

CZI = """ SizeC = 3
Information|Image|Channel|Name #1 = DAPI
Information|Image|Channel|Name #2 = T-PMT-T1
Information|Image|Channel|Name #3 = AF488
Information|Image|Channel|EmissionWavelength #1 = 450
Information|Image|Channel|EmissionWavelength #2 = 520
Information|Image|Channel|ExcitationWavelength #1 = 405
Information|Image|Channel|ExcitationWavelength #2 = 488
Information|Image|Channel|PinholeSizeAiry #1 = 1.2
Information|Image|Channel|PinholeSizeAiry #2 = 1
Information|Image|ObjectiveRef|Id = Objective:2
Information|Instrument|Objective|Id #1 = Objective:1
Information|Instrument|Objective|Id #2 = Objective:2
Information|Instrument|Objective|LensNA #1 = 0.3
Information|Instrument|Objective|LensNA #2 = 1.4
Information|Image|RefractiveIndex = 1.518
"""
LSM = """Recording Objective #1 = C-Apochromat 40x/1.20 W Korr M27
ChannelName #1 = Ch1-T1
DetectionChannel Acquire #1 = true
DetectionChannel Acquire #2 = false
DetectionChannel SPI Wavelength Start #1 = 500.0
DetectionChannel SPI Wavelength Start #2 = 600.0
DetectionChannel SPI Wavelength End #1 = 550.0
DetectionChannel SPI Wavelength End #2 = 700.0
IlluminationChannel Wavelength #1 = 488.0
IlluminationChannel Wavelength #2 = 561.0
"""
LEICA_KEYS = """NumericalAperture = 1.3
RefractionIndex = 1.46
PinholeAiry = 1
LUT #0|Channel = 1
LUT #0|LutName = Blue
LUT #1|Channel = 2
LUT #1|LutName = Red
MultiBand #0|Channel = 1
MultiBand #0|LeftWorld = 400
MultiBand #0|RightWorld = 460
MultiBand #1|Channel = 2
MultiBand #1|LeftWorld = 560
MultiBand #1|RightWorld = 600"""
LEICA = "Image #0|ChannelDescription #0|LUTName = Red\n" + "".join(
    f"Image #0|ATLConfocalSettingDefinition #0|{line}\n" for line in LEICA_KEYS.splitlines()
)
NIKON = """Modality = Widefield Fluorescence
EmWavelength = 512.0
Numerical Aperture = 0.95
Refractive Index = 1
wsObjectiveName = Plan Apo 40x
"""
OIF = """[Acquisition Parameters Common] ObjectiveLens NAValue = 1.35
[Acquisition Parameters Common] ObjectiveLens Name = UPLSAPO 60X O NA:1.35
[Channel 1 Parameters] EmissionWavelength = 520
[Channel 1 Parameters] ExcitationWavelength = 920
"""
OIR = """Objective Lens na = 1.3
Objective Lens refractive index = 1.406
Channel CH1 start wavelength = 500
Channel CH1 end wavelength = 540
"""


@pytest.fixture
def channels(read):
    """Return a function that writes in.tif with this Info text, and returns each channel's (modality, optics)."""

    def write_and_read(info, count=1, **metadata):
        metadata |= {"axes": "CYX", "Info": info}
        tifffile.imwrite("in.tif", np.ones((count, 8, 8), "u2"), imagej=True, metadata=metadata)
        return [(each.modality, each.optics) for each in read("in.tif").metadata.channels]

    return write_and_read


@pytest.mark.parametrize(
    ("info", "modality", "optics"),
    [
        (LSM, "confocal", {"na": 1.2, "index": 1.333, "wavelength": 525, "excitation": 488}),
        (LEICA, "confocal", {"na": 1.3, "index": 1.46, "wavelength": 580, "pinhole": 1}),
        # Dimension 5 scans the emission spectrum, so the channel has no single wavelength.
        (LEICA + "Image #0|DimensionDescription #3|DimID = 5", "confocal", {"na": 1.3, "index": 1.46, "pinhole": 1}),
        (NIKON, "widefield", {"na": 0.95, "index": 1, "wavelength": 512}),
        (OIF, "two-photon", {"na": 1.35, "index": 1.515, "wavelength": 520, "excitation": 920}),
        (OIR, "confocal", {"na": 1.3, "index": 1.406, "wavelength": 520}),
    ],
)
def test_the_optics_of_each_manufacturer_are_read(info, modality, optics, channels):
    assert channels(info) == [(modality, optics)]


def test_values_go_to_the_right_channels(channels):
    lens = {"na": 1.4, "index": 1.518}
    blue = "confocal", lens | {"wavelength": 450, "excitation": 405, "pinhole": 1.2}
    green = "confocal", lens | {"wavelength": 520, "excitation": 488, "pinhole": 1}
    assert channels(CZI, count=3) == [blue, ("transmitted-light", lens), green]
    assert channels(CZI, count=2, Labels=["c:3/3 - cell", "c:1/3 - cell"]) == [green, blue]
    assert channels(CZI, count=1) == [("confocal", lens)]


def test_the_slice_label_selects_one_of_several_series(channels):
    info = " Series 0 Name = cell\n Series 1 Name = cell 2\n"
    for name, na in ("cell", "0.5"), ("cell 2", "1.3"):
        info += "".join(f"{name} {line}\n" for line in LEICA.replace("1.3", na).splitlines())
    _, labelled_optics = channels(info, Labels=["z:1/9 - cell 2"])[0]
    assert labelled_optics["na"] == 1.3
    _, unlabelled_optics = channels(info)[0]
    assert "na" not in unlabelled_optics


@pytest.mark.parametrize("info", ["a note = of mine", " SizeC = 1e300\n" + NIKON, " SizeC = -1\n" + NIKON])
def test_other_text_gives_no_optics(info, channels):
    assert channels(info) == []


def test_the_output_stays_an_imagej_file(channels, copy):
    channels(CZI, count=3)
    assert not copy("in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as file:
        assert file.imagej_metadata["Info"] == CZI


def test_auto_asks_only_for_what_is_missing(restore, noise):
    names = "Name #1 = TD\nName #2 = DAPI\nName #3 = GFP\n"
    modalities = "".join(f"Modality #{number} = Laser Scan Confocal\n" for number in (1, 2, 3))
    without_modality = NIKON.partition("\n")[2]
    metadata = {"axes": "ZCYX", "Info": without_modality + names + modalities, "unit": "um"}
    tifffile.imwrite("in.tif", noise((4, 3, 16, 16)), imagej=True, metadata=metadata, resolution=(10, 10))
    assert "--psf confocal:wavelength=NM" in restore("auto in.tif", 1).stderr
