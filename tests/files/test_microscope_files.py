"""Microscope manufacturers' formats. The tests write each file, except ND2, whose reading library is faked."""

import struct
import sys
from pathlib import Path
from types import SimpleNamespace as Fake

import nd2
import numpy as np
import pytest
import tifffile
from pylibCZIrw import czi

from restore_cli.errors import DataError, UsageError
from restore_cli.model.psf.optics import optical_psf
from tests.reference import ome_xml

ZEISS = """<ImageDocument><Metadata><Information><Image><ObjectiveSettings><ObjectiveRef Id="B"/></ObjectiveSettings>
<Dimensions><Channels><Channel Name="GFP"><EmissionWavelength>510</EmissionWavelength><Color>#FF00FF00</Color>
<AcquisitionMode>LaserScanningConfocalMicroscopy</AcquisitionMode><PinholeSizeAiry>1.5</PinholeSizeAiry></Channel>
<Channel Name="T-PMT"><IlluminationType>Transmitted</IlluminationType></Channel></Channels></Dimensions></Image>
<Instrument><Objectives><Objective Id="A"><LensNA>0.3</LensNA></Objective><Objective Id="B"><LensNA>1.2</LensNA>
<NominalMagnification>40</NominalMagnification><Immersion>Water</Immersion></Objective></Objectives></Instrument>
</Information><Scaling><Items><Distance Id="X"><Value>1E-07</Value></Distance><Distance Id="Y"><Value>2E-07</Value>
</Distance><Distance Id="Z"><Value>5E-07</Value></Distance></Items></Scaling></Metadata></ImageDocument>"""
ND2_SIGNATURE = b"\xda\xce\xbe\x0a"


class FakeFile(Fake):
    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass


def write_czi(pixels, scenes=1):
    """Write in.czi from CZYX pixels. Scene number n holds pixels + n."""
    with czi.create_czi("in.czi", compression_options="zstd1:ExplicitLevel=1") as file:
        for scene, channel, depth in np.ndindex(scenes, *pixels.shape[:2]):
            file.write(pixels[channel, depth] + scene, (100 * scene, 0), {"C": channel, "Z": depth}, scene=scene)


def write_lif(images, settings=""):
    """Write in.lif. `images` maps names to YCZX arrays, and `settings` has further XML attributes of the scanner."""

    def lif_string(words):
        return b"\x2a" + struct.pack("<I", len(words)) + words.encode("utf-16-le")

    elements = ""
    blocks = b""
    for name, pixels in images.items():
        strides = dict(zip("YCZX", pixels.strides, strict=True))
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" Min="0" Max="255" '
            f'NameOfMeasuredQuantity="" Unit="" LUTName="" IsLUTInverted="0" BytesInc="{at * strides["C"]}" '
            'BitInc="0"/>'
            for at in range(pixels.shape[1])
        )
        axes = "".join(
            f'<DimensionDescription DimID="{1 + "XYZ".index(axis)}" NumberOfElements="{size}" Origin="0" '
            f'Length="{(size - 1) * step}" Unit="m" BitInc="0" BytesInc="{strides[axis]}"/>'
            for axis, size, step in zip("YZX", np.delete(pixels.shape, 1), (1e-7, -3e-7, 1e-7), strict=True)
            if size > 1
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{channels}</Channels><Dimensions>{axes}'
            '</Dimensions></ImageDescription><Attachment Name="HardwareSetting"><ATLConfocalSettingDefinition '
            f'NumericalAperture="1.3" RefractionIndex="1.46" PinholeAiry="1" {settings}>'
            '<Detector Channel="2" IsActive="1"/>'
            '<Detector Channel="3" IsActive="0"/><Detector Channel="100" IsActive="1" ScanType="TLD"/>'
            '<MultiBand Channel="2" LeftWorld="560" RightWorld="600" DyeName="Leica/Cy3"/>'
            '<LaserLineSetting LaserLine="488" IntensityDev="2"/><LaserLineSetting LaserLine="552" IntensityDev="5"/>'
            '<LaserLineSetting LaserLine="561" IntensityDev="0"/></ATLConfocalSettingDefinition></Attachment></Image>'
            f'</Data><Memory Size="{pixels.nbytes}" MemoryBlockID="MemBlock_{name}"/><Children/></Element>'
        )
        # 0x70 marks the start of a block, and 0x2a the start of a field.
        head = b"\x2a" + struct.pack("<Q", pixels.nbytes) + lif_string(f"MemBlock_{name}")
        blocks += struct.pack("<II", 0x70, len(head)) + head + pixels.tobytes()
    head = lif_string(
        '<LMSDataContainerHeader Version="2"><Element Name="run"><Data><Experiment/></Data>'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    Path("in.lif").write_bytes(struct.pack("<II", 0x70, len(head)) + head + blocks)


def write_deltavision(pixels, heights, lens=10003):
    """Write in.dv from CZYX pixels and the stage's height at each slice. The default lens is an Olympus 100X/1.35."""
    channels, depth, rows, cols = pixels.shape
    # The extended header has 8 integers and 32 floats for each plane.
    sections = np.zeros((channels, depth, 8 + 32), "<f4")
    sections[..., 8 + 4] = heights
    sections[..., 8 + 10] = 475  # the excitation wavelength
    header = bytearray(1024)
    struct.pack_into("<4i", header, 0, cols, rows, channels * depth, 6)  # 6 means uint16
    struct.pack_into("<3f", header, 40, 0.1, 0.1, 0.25)  # the voxel size
    struct.pack_into("<ih", header, 92, sections.nbytes, -16224)  # -16224 is DeltaVision's magic number
    struct.pack_into("<2h", header, 128, 8, 32)  # the integers and floats for each plane
    struct.pack_into("<h", header, 162, lens)
    struct.pack_into("<2h", header, 180, 1, 0)  # one time point, and the code for the order of the planes
    struct.pack_into("<3h", header, 196, channels, 525, -50)  # emission wavelengths; -50 is transmitted light
    Path("in.dv").write_bytes(header + sections.tobytes() + pixels.astype("<u2").tobytes())


def read_with_tifffile(name):
    """Return the axes, the pixels and the OME metadata, as an independent reader sees them."""
    with tifffile.TiffFile(name) as file:
        return file.series[0].axes, file.asarray(), tifffile.xml2dict(file.ome_metadata)["OME"]


@pytest.mark.parametrize("memory", [2**30, 2000])
def test_a_czi_keeps_its_pixels_and_optics_as_ome(memory, noise, read, copy, monkeypatch):
    pixels = noise((2, 3, 20, 30), "uint16")
    write_czi(pixels)
    monkeypatch.setattr(czi.CziReader, "raw_metadata", ZEISS)  # the library writes no optics
    copy("in.czi", "out.ome.tif", memory=memory)
    axes, written, ome = read_with_tifffile("out.ome.tif")
    np.testing.assert_array_equal(written, pixels)
    assert (axes, ome["Instrument"]["Objective"]["LensNA"]) == ("CZYX", 1.2)
    assert [ome["Image"]["Pixels"][f"PhysicalSize{axis}"] for axis in "ZYX"] == [0.5, 0.2, 0.1]
    for dye, transmitted in (read(name).metadata.channels for name in ("in.czi", "out.ome.tif")):
        assert (dye.name, dye.modality, dye.colour, transmitted.modality) == (
            "GFP",
            "confocal",
            0xFF00,
            "transmitted-light",
        )
        assert dye.optics == pytest.approx({"na": 1.2, "index": 1.333, "wavelength": 510, "pinhole": 1.5})


def test_a_czis_scene_is_selected_in_brackets(noise, read):
    pixels = noise((1, 2, 8, 9)) // 2
    write_czi(pixels, scenes=2)
    np.testing.assert_array_equal(read("in.czi[1]").pixels, pixels[0] + 1)
    with pytest.raises(DataError, match=r"holds 2 images.*in\.czi\[0\]"):
        read("in.czi")


def test_no_detector_of_an_airyscan_is_lost(noise, read, monkeypatch):
    """The library cannot write the axis of the detectors, so the depth stands in for it."""
    pixels = noise((1, 4, 8, 9))
    write_czi(pixels)
    read_plane = czi.CziReader.read

    def enumerate_detectors(self, visit):
        for at in range(4):
            visit(at, Fake(coordinate=Fake(to_dict={"C": 0, "H": at}.copy), pixelType=Fake(name="Gray8")))

    monkeypatch.setattr(czi.CziReader, "enumerate_subblocks", enumerate_detectors)
    monkeypatch.setattr(
        czi.CziReader, "read", lambda self, box, at, scene, **_: read_plane(self, box, {"Z": at["H"]}, scene)
    )
    np.testing.assert_array_equal(read("in.czi").pixels, pixels[0])


def test_a_lif_is_read_with_its_axes_in_any_order(noise, read):
    pixels = noise((9, 2, 4, 12))
    write_lif({"overview": noise((6, 2, 2, 8)), "cell 3": pixels})
    image_file = read("in.lif[cell 3]")
    np.testing.assert_array_equal(image_file.pixels, pixels.transpose(1, 2, 0, 3))
    assert (image_file.axes, image_file.metadata.voxel) == ("CZYX", pytest.approx((0.3, 0.1, 0.1)))
    dye, transmitted = image_file.metadata.channels
    assert (dye.name, dye.modality, transmitted.modality) == ("Cy3", "confocal", "transmitted-light")
    assert dye.optics == {"na": 1.3, "index": 1.46, "wavelength": 580, "excitation": 552, "pinhole": 1, "direction": -1}
    with pytest.raises(DataError, match="Choose from overview, cell 3"):
        read("in.lif")


@pytest.mark.parametrize(("repeats", "modality"), [(1, "widefield"), (3, "structured-illumination")])
def test_deltavisions_na_is_looked_up_by_the_lens_number(repeats, modality, noise, read):
    pixels = noise((2, 6, 8, 10), "uint16")
    write_deltavision(pixels, 0.25 * (np.arange(6) // repeats))
    image_file = read("in.dv")
    np.testing.assert_array_equal(image_file.pixels, pixels)
    dye, transmitted = image_file.metadata.channels
    assert (dye.modality, dye.optics) == (modality, {"na": 1.35, "wavelength": 525, "excitation": 475, "index": 1.515})
    assert not transmitted.is_fluorescence


def test_an_nd2_keeps_its_positions_and_a_laser_listed_for_every_dye_goes_only_to_the_first(
    noise, read, copy, monkeypatch
):
    pixels = noise((2, 3, 3, 8, 10), "uint16")
    lens = Fake(
        modalityFlags=["fluorescence", "spinningDiskConfocal"],
        objectiveNumericalAperture=1.4,
        immersionRefractiveIndex=1.515,
        objectiveMagnification=100,
        pinholeDiameterUm=50,
        zoomMagnification=1.0,
    )
    volume = Fake(axesCalibration=(0.1, 0.1, 1.0), axesCalibrated=(True, True, False))
    dyes = [
        Fake(name=str(nm), emissionLambdaNm=nm, excitationLambdaNm=405, color=(0, 0, 255)) for nm in (450, 520, 600)
    ]

    file = FakeFile(
        sizes=dict(zip("TPCYX", pixels.shape, strict=True)),
        dtype=pixels.dtype,
        read_frame=pixels.reshape(6, 3, 8, 10).__getitem__,
        metadata=Fake(channels=[Fake(channel=dye, microscope=lens, volume=volume) for dye in dyes]),
        experiment=[Fake(type="TimeLoop", parameters=Fake(periodMs=1500))],
        text_info={},
    )
    monkeypatch.setattr(nd2, "ND2File", lambda path: file)
    Path("in.nd2").write_bytes(ND2_SIGNATURE + bytes(600))
    copy("in.nd2", "out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as written:
        np.testing.assert_array_equal([series.asarray() for series in written.series], pixels.swapaxes(0, 1))
    metadata = read("out.ome.tif").metadata
    assert (metadata.slice_spacing, metadata.frame_seconds, metadata.channels[1].modality) == (None, 1.5, "confocal")
    assert [channel.optics.get("excitation") for channel in metadata.channels] == [405, None, None]
    # In Airy units: the pinhole's 50 um / (1.22 * wavelength / NA * magnification).
    assert metadata.channels[1].optics["pinhole"] == pytest.approx(50 / (1.22 * 0.52 / 1.4 * 100), rel=1e-4)


@pytest.mark.parametrize("name", ["in.czi", "in.lif", "in.dv"])
def test_a_truncated_file_is_refused(name, noise, read):
    pixels = noise((2, 3, 40, 40))
    write_czi(pixels)
    write_lif({"one": pixels})
    write_deltavision(pixels, heights=0)
    Path(name).write_bytes(Path(name).read_bytes()[: Path(name).stat().st_size // 2])
    with pytest.raises(DataError, match=f"{name} is a damaged or incomplete"):
        read(name)


def test_a_missing_optional_dependency_is_reported_and_does_not_fail_a_batch(noise, read, restore, monkeypatch):
    write_deltavision(noise((1, 2, 8, 8)), heights=0)
    np.save("plain.npy", noise((8, 8)))
    Path("other.ims").write_bytes(b"\x89HDF\r\n")
    monkeypatch.setitem(sys.modules, "mrc", None)
    with pytest.raises(UsageError, match=r'pip install "\.\[microscopy\]"'):
        read("in.dv")
    stderr = restore("nncgm . --psf identity --weight 1e-3 -o out/").stderr
    assert "Passing over in.dv. DeltaVision files need mrc" in stderr
    assert "Passing over other.ims. It is an Imaris file" in stderr


def test_each_czi_scene_has_its_own_planes_from_its_own_first_index(noise, read):
    pixels = noise((6, 8, 9))
    with czi.create_czi("in.czi") as file:
        for scene, depths in enumerate([range(6), range(2, 5), (0, 2)]):
            for depth in depths:
                file.write(pixels[depth], (100 * scene, 0), {"C": 1, "Z": depth + 2, "T": 3}, scene=scene)
    np.testing.assert_array_equal(read("in.czi[0]").pixels, pixels)
    np.testing.assert_array_equal(read("in.czi[1]").pixels, pixels[2:5])
    assert read("in.czi[1]").warnings == ()
    assert "no pixels for 1 of" in str(read("in.czi[2]").warnings)


def test_a_czis_airyscan_modality_and_refractive_index_survive_as_ome(noise, read, copy, monkeypatch):
    write_czi(noise((2, 3, 8, 9)))
    xml = ZEISS.replace("<ObjectiveSettings>", "<ObjectiveSettings><RefractiveIndex>1.518</RefractiveIndex>")
    xml = xml.replace("<Color>", "<ChannelType>AiryscanSuperResolution</ChannelType><Color>")
    monkeypatch.setattr(czi.CziReader, "raw_metadata", xml)
    copy("in.czi", "out.ome.tif")
    for name in ("in.czi", "out.ome.tif"):
        dye = read(name).metadata.channels[0]
        assert (dye.modality, dye.optics["index"]) == ("Airyscan", 1.518)


def test_a_leica_pinhole_keeps_its_diameter_and_its_airy_units_as_ome(noise, read, copy):
    settings = 'Magnification="63" Pinhole="8.28e-5" EmissionWavelengthForPinholeAiryCalculation="464"'
    write_lif({"one": noise((9, 2, 4, 12))}, settings)
    copy("in.lif", "out.ome.tif")
    assert read_with_tifffile("out.ome.tif")[2]["Image"]["Pixels"]["Channel"][0]["PinholeSize"] == 82.8
    for name in ("in.lif", "out.ome.tif"):
        dye = read(name).metadata.channels[0]
        # The pinhole is 1 Airy unit at 464 nm, which is 464 / 580 = 0.8 at the dye's wavelength.
        # `doubts` has a warning for each value that had to be assumed.
        assert (dye.optics["pinhole"], dye.optics["direction"], list(dye.doubts)) == (0.8, -1, ["direction"])


@pytest.mark.parametrize(
    ("microscope", "mode", "airy_units", "is_assumed"),
    [
        ('Manufacturer="Leica Microsystems"', "LaserScanningConfocalMicroscopy", 1, True),
        ('Model="TCS SP8"', "LaserScanningConfocalMicroscopy", 1, True),
        ('Model="DMi8"', "SpinningDiskConfocal", 3, False),
        ('Manufacturer="Zeiss"', "LaserScanningConfocalMicroscopy", 3, True),
        ('Manufacturer="Nikon"', "LaserScanningConfocalMicroscopy", 3, False),
    ],
)
def test_an_ome_pinhole_allows_for_the_manufacturers_relay_magnification(
    microscope, mode, airy_units, is_assumed, noise, read
):
    # Under this 60x/1.4 lens, 81.57 um is 3 Airy units if nothing else magnifies the image at the pinhole.
    xml = ome_xml((1, 2, 8, 9), f'EmissionWavelength="520" PinholeSize="81.57" AcquisitionMode="{mode}"')
    xml = xml.replace("<Objective ", f"<Microscope {microscope}/><Objective ")
    tifffile.imwrite("in.tif", noise((2, 8, 9), "uint16"), description=xml, metadata=None)
    (dye,) = read("in.tif").metadata.channels
    assert (dye.optics["pinhole"], "pinhole" in dye.doubts) == (pytest.approx(airy_units, rel=1e-3), is_assumed)


def test_an_xz_scan_is_an_image_whose_psf_is_the_axial_section(noise, read, copy):
    pixels = noise((1, 2, 20, 24))
    write_lif({"one": pixels})
    assert "XZ scan" in str(copy("in.lif", "out.ome.tif"))
    optics = {"na": 1.3, "index": 1.46, "wavelength": 580, "excitation": 552}
    volume, _ = optical_psf("confocal", optics, voxel=(0.3, 0.1, 0.1), stack=(20, 24, 24))
    for image_file in (read("in.lif"), read("out.ome.tif")):
        np.testing.assert_array_equal(image_file.pixels, pixels[0])
        assert (image_file.axes, image_file.metadata.voxel[1:]) == ("CYX", pytest.approx((0.3, 0.1)))
        metadata = image_file.metadata
        section, _ = optical_psf("confocal", metadata.channels[0].optics, metadata.voxel, stack=(1, 20, 24))
        np.testing.assert_allclose(section[0], volume[:, volume.shape[1] // 2], atol=1e-6 * volume.max())


@pytest.mark.parametrize(
    ("lens", "na", "index", "is_assumed"),
    [
        (10603, 1.2, 1.333, False),
        (10406, 1.0, 1.515, False),
        (10615, 1.3, 1.405, False),
        (12002, 1.3, 1.47, False),
        (18201, 0.55, 1.0, False),
        (14301, 0.8, 1.515, True),
        (0, None, None, False),
    ],
)
def test_deltavisions_immersion_is_looked_up_by_the_lens_number(lens, na, index, is_assumed, noise, read):
    write_deltavision(noise((1, 2, 8, 8)), heights=0, lens=lens)
    (dye,) = read("in.dv").metadata.channels
    assert (dye.optics.get("na"), dye.optics.get("index"), "index" in dye.doubts) == (na, index, is_assumed)


@pytest.fixture
def fake_nd2(monkeypatch):
    """Return a function that fakes in.nd2, a stack at 20x/0.75, from (name, emission in nm, description) by channel."""

    def install(channels, *, flags=("camera",), pinhole=None, zoom=1.0, is_upwards=True):
        lens = Fake(
            modalityFlags=["fluorescence", *flags],
            objectiveNumericalAperture=0.75,
            immersionRefractiveIndex=1.0,
            objectiveMagnification=20,
            pinholeDiameterUm=pinhole,
            zoomMagnification=zoom,
        )
        volume = Fake(axesCalibration=(0.3, 0.3, 1.0), axesCalibrated=(True, True, True))
        dyes = [
            Fake(name=name, emissionLambdaNm=nm, excitationLambdaNm=405, color=(0, 0, 9)) for name, nm, _ in channels
        ]
        file = FakeFile(
            sizes={"Z": 2, "C": len(channels), "Y": 8, "X": 9},
            dtype=np.dtype("uint16"),
            read_frame=lambda _: np.ones((len(channels), 8, 9), "uint16"),
            metadata=Fake(channels=[Fake(channel=dye, microscope=lens, volume=volume) for dye in dyes]),
            experiment=[Fake(type="ZStackLoop", parameters=Fake(bottomToTop=is_upwards))],
            text_info={
                "description": "".join(f"Plane #{at}:\r\n  {text}\r\n" for at, (*_, text) in enumerate(channels))
            },
        )
        monkeypatch.setattr(nd2, "ND2File", lambda path: file)
        Path("in.nd2").write_bytes(ND2_SIGNATURE + bytes(600))

    return install


def test_an_nd2_channel_with_a_blank_spinning_disc_mode_takes_that_of_the_other_dyes(fake_nd2, read, copy):
    mode = "CSU-W1, Observation Mode:"
    fake_nd2([("DIC", None, f"{mode} Widefield"), ("DAPI", 450, mode), ("FITC", 512, f"{mode} Confocal")])
    copy("in.nd2", "out.ome.tif")
    written = read_with_tifffile("out.ome.tif")[2]["Image"]["Pixels"]["Channel"]
    assert [channel["AcquisitionMode"] for channel in written] == ["BrightField", *["SpinningDiskConfocal"] * 2]
    _, unknown, known = read("in.nd2").metadata.channels
    assert ("modality" in unknown.doubts, "modality" in known.doubts) == (True, False)
    assert known.optics["pinhole"] == pytest.approx(3.0, abs=0.01)  # 50 um / (1.22 * 0.512 um / 0.75 * 20)
    assert "50 um" in known.doubts["pinhole"]


@pytest.mark.parametrize(("flag", "airy_units"), [("spinningDiskConfocal", 2.0), ("laserScanConfocal", 3.0)])
def test_an_nd2s_zoom_scales_the_pinhole_of_a_spinning_disc_but_not_of_a_point_scanner(
    flag, airy_units, fake_nd2, read
):
    fake_nd2([("FITC", 512, "{Scanner Zoom}: 1.5")], flags=[flag], pinhole=50, zoom=1.5)
    assert read("in.nd2").metadata.channels[0].optics["pinhole"] == pytest.approx(airy_units, abs=0.01)


@pytest.mark.parametrize(("is_upwards", "direction"), [(True, 1), (False, -1)])
@pytest.mark.parametrize(("stand", "is_assumed"), [("Microscope: Ti2 Microscope", False), ("", True)])
def test_an_nd2_gives_the_direction_of_its_stack(is_upwards, direction, stand, is_assumed, fake_nd2, read):
    fake_nd2([("FITC", 512, stand)], is_upwards=is_upwards)
    (dye,) = read("in.nd2").metadata.channels
    assert (dye.optics.get("direction", 1), "direction" in dye.doubts) == (direction, is_assumed)
