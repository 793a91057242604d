"""An output records the command that made it, and its FITS cards are updated to describe the restored image."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, PngImagePlugin

from restore_cli import files
from restore_cli.version import __version__
from tests.files import codes

MEMORY = 2**30
EVENT = "{http://ns.adobe.com/xap/1.0/sType/ResourceEvent#}"
RDF = '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">{}</rdf:RDF>'
USERS_XMP = RDF.format('<rdf:Description rdf:about="uuid:1" xmlns:xmp="x" xmp:Label="é">{}</rdf:Description>')
HISTORY = '<xmpMM:History xmlns:xmpMM="http://ns.adobe.com/xap/1.0/mm/">{}</xmpMM:History>'


def save(source, target, *arguments, widths=None, change=1):
    """Save `source` + `change` as if `restore *arguments` had made it, and return the warnings.

    `widths` is the PSF's FWHM in pixels (before, after), or () if the image was sharpened by an unknown amount.
    """
    image_file = files.with_provenance(files.read_image_file(Path(source), MEMORY), arguments)
    if widths is not None:
        image_file = files.with_sharpening(image_file, *widths)
    planes = np.array([image_file.planes[at, :, :] for at in range(len(image_file.planes))], float)
    return files.write_image_file(Path(target), image_file, planes + change, None, MEMORY).warnings


def xisf_cards(name):
    data = Path(name).read_bytes()
    header = ElementTree.fromstring(data[16 : 16 + int.from_bytes(data[8:12], "little")])
    return [card.attrib for card in header.findall(".//{*}FITSKeyword")]


def commands_in(name):
    """The commands that a file records, as another program reads them."""
    if name.endswith(".zarr"):
        return [step["command"] for step in json.loads(Path(name, ".zattrs").read_text())["restore.history"]]
    if name.endswith(".ome.tif"):
        return [pair.text for pair in ElementTree.fromstring(tifffile.tiffcomment(name)).findall(".//*[@K='Command']")]
    if name.endswith((".fits", ".xisf")):
        is_fits = name.endswith(".fits")
        lines = fits.getheader(name)["HISTORY"] if is_fits else [card["comment"] for card in xisf_cards(name)]
        texts = "\n".join(lines).replace("\n  ", " ").splitlines()
        return [text.encode().decode("unicode_escape") for text in texts if text.startswith("restore")]
    with Image.open(name) as image:
        events = ElementTree.fromstring(image.info["xmp"]).findall(".//{*}History/{*}Seq/{*}li")
    return [event.get(f"{EVENT}parameters") for event in events]


@pytest.mark.parametrize("suffix", ["png", "jpg", "webp", "tif", "ome.tif", "zarr", "fits", "xisf"])
def test_each_restoration_appends_its_command(suffix, noise, read):
    np.save("in.npy", noise((16, 16)) // 2)
    settings = ["--boundary", "reflect"] * 6
    assert not save("in.npy", f"a.{suffix}", "nncgm", "--psf", '/home/me/<é> & "東".tif', *settings)
    assert not save(f"a.{suffix}", f"b.{suffix}", "lad")
    first = f"""restore nncgm --psf '<é> & "東".tif' {" ".join(settings)}"""
    assert commands_in(f"b.{suffix}") == [first, "restore lad"]
    if suffix not in ("fits", "xisf"):
        assert read(f"b.{suffix}").metadata.instrument is None
    if suffix != "zarr":
        assert f"restore {__version__}".encode() in Path(f"b.{suffix}").read_bytes()


def test_restores_own_history_is_not_reported_as_lost_xmp(noise):
    np.save("in.npy", noise((16, 16)) // 2)
    save("in.npy", "a.png", "nncgm")
    assert not save("a.png", "b.fits", "lad")
    assert commands_in("b.fits") == ["restore nncgm", "restore lad"]


@pytest.mark.parametrize(
    ("word", "recorded"),
    [
        ("C:\\Users\\me\\psf.tif", "psf.tif"),
        ("night=1/2/psf.tif", "psf.tif"),
        ("a[1]/run.lif[cells/3]", "'run.lif[cells/3]'"),
        ("masks/m.zarr/", "m.zarr"),
        ("confocal:wavelength=450/520,na=1.4,pinhole=1/0.5", "confocal:wavelength=450/520,na=1.4,pinhole=1/0.5"),
        ("day:t=1/psf.tif", "psf.tif"),
        ("a\nb\udcff", "'a\\nb\\udcff'"),
    ],
)
def test_folders_are_left_out_and_text_stays_printable(word, recorded):
    image_file = files.with_provenance(files.ImageFile(pixels=np.zeros((1, 1))), [word])
    assert image_file.metadata.history[0].command == f"restore {recorded}"


@pytest.mark.parametrize(
    ("history", "earlier"),
    [("", []), (HISTORY.format("<rdf:Seq/>"), []), (HISTORY.format("<rdf:Seq><rdf:li/></rdf:Seq>"), [None])],
)
def test_the_users_xmp_stays(history, earlier, noise):
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", USERS_XMP.format(history), zip=True)
    Image.fromarray(noise((16, 16)) // 2).save("in.png", pnginfo=text)
    save("in.png", "out.png", "nncgm")
    assert commands_in("out.png") == [*earlier, "restore nncgm"]
    data = Path("out.png").read_bytes()
    assert 'xmp:Label="é"'.encode() in data
    assert (data.count(b"XML:com.adobe.xmp"), data.count(b"<xmpMM:History"), data.count(b'about=""')) == (1, 1, 0)


def test_the_history_is_left_out_if_a_jpegs_xmp_segment_is_full(noise):
    packet = USERS_XMP.format(" " * 65_200).encode()  # a segment holds 64 KiB
    Image.fromarray(noise((16, 16)) // 2).save("in.jpg", xmp=packet)
    assert not save("in.jpg", "out.jpg", "nncgm")
    with Image.open("out.jpg") as image:
        assert image.info["xmp"] == packet


def test_a_stack_keeps_its_dialect_and_its_pages_tags(noise):
    tags = [(codes.ARTIST, "s", 0, "on every page", False)]
    tifffile.imwrite("in.tif", noise((5, 8, 8)) // 2, software=False, metadata={"axes": "ZYX"}, extratags=tags)
    assert not save("in.tif", "a.tif", "nncgm") + save("a.tif", "b.tif", "lad")
    with tifffile.TiffFile("b.tif") as file:
        assert file.series[0].axes == "ZYX"
        assert [page.tags[codes.ARTIST].value for page in file.pages] == ["on every page"] * 5
    assert commands_in("b.tif") == ["restore nncgm", "restore lad"]


CARDS = [
    ("FWHM", 4.4, "in pixels"),
    ("SEEING", 2.0, "[arcsec]"),
    ("L1FWHM", 3.0, ""),
    ("DIMMSEE", 0.9, "the site's"),
    ("ELLIPTIC", 0.1, "median"),
    ("PIXSCALE", 0.3, ""),
    ("DATAMIN", 0, ""),
    ("DATAMAX", 0, ""),
]


def test_fits_cards_describe_the_output(noise):
    pixels = noise((8, 8), "uint16") // 2
    fits.writeto("in.fits", pixels, fits.Header(CARDS))
    save("in.fits", "out.fits", "nncgm", widths=(4.0, 2.0))
    header = fits.getheader("out.fits")
    # FWHM is the new 2 pixels, SEEING is 2 * PIXSCALE, and L1FWHM, whose unit is unknown, is halved.
    assert [header[key] for key, *_ in CARDS] == [2.0, 0.6, 1.5, 0.9, 0.1, 0.3, pixels.min() + 1, pixels.max() + 1]
    assert (header.comments["ELLIPTIC"], header.comments["DIMMSEE"]) == ("median (before restore)", "the site's")
    assert "FWHM was 4.4" in str(header["HISTORY"])


def test_a_fwhm_that_cannot_be_updated_is_marked_as_old_only_once(noise):
    fits.writeto("in.fits", noise((8, 8), "f4"), fits.Header(CARDS))
    save("in.fits", "a.fits", "nncgm", widths=())
    save("a.fits", "b.fits", "nncgm", widths=(4.0, 2.0))
    assert tuple(fits.getheader("b.fits").cards["L1FWHM"]) == ("L1FWHM", 3.0, "(before restore)")


def test_xisf_cards_describe_the_output():
    cards = "".join(f'<FITSKeyword name="{key}" value="{value}" comment="{note}"/>' for key, value, note in CARDS)
    header = (
        '<xisf xmlns="http://www.pixinsight.com/xisf"><Image geometry="2:1:1" sampleFormat="UInt8" location="embedded">'
        f'<Data encoding="hex">0509</Data>{cards}</Image></xisf>'
    ).encode()
    Path("in.xisf").write_bytes(b"XISF0100" + len(header).to_bytes(8, "little") + header)
    save("in.xisf", "out.xisf", "nncgm", widths=(4.0, 2.0))
    values = [float(card["value"]) for card in xisf_cards("out.xisf")[: len(CARDS)]]
    # The widths are as in the FITS test above. The pixels 5 and 9 have become 6 and 10.
    assert values == [2.0, 0.6, 1.5, 0.9, 0.1, 0.3, 6, 10]


@pytest.mark.parametrize(("options", "width"), [("--target-fwhm 2", 2), ("--target-fwhm 2 --amount 0.5", 4.4)])
def test_a_run_records_its_command_and_the_new_fwhm(options, width, restore, photograph):
    fits.writeto("in.fits", photograph(32)[0], fits.Header(CARDS))
    restore(f"nncgm in.fits --psf gaussian:1.5 --weight 0.01 {options} -o out.fits")
    assert commands_in("out.fits")[0].startswith("restore nncgm --psf gaussian:1.5 --weight 0.01")
    assert fits.getval("out.fits", "FWHM") == width
