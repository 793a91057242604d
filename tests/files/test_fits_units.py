"""FITS files of several header-data units (HDUs), and the keywords that are read from their headers."""

import gzip
import io
import json
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from restore_cli import DataError, files

RUN = "nncgm --psf identity --weight 1e-9"
BLOCK = 2880  # bytes; FITS pads each header and each array to a multiple of this


@pytest.fixture
def chips(noise):
    """Write in.fits with the SCI, VAR and DQ images of two detector chips, and return the two SCI arrays."""
    science = noise((2, 16, 12), "u2")
    hdus = [fits.PrimaryHDU()]
    for chip in (1, 2):
        arrays = {"SCI": science[chip - 1], "VAR": np.full((16, 12), chip, "f4"), "DQ": np.zeros((16, 12), "u1")}
        hdus += [fits.ImageHDU(array, name=name, ver=chip) for name, array in arrays.items()]
    fits.HDUList(hdus).writeto("in.fits", checksum=True)
    return science


def hdu_bytes(name):
    with fits.open(name, disable_image_compression=True) as file:
        places = [hdu.fileinfo() for hdu in file]
        data = Path(name).read_bytes()
    return [data[place["hdrLoc"] : place["datLoc"] + place["datSpan"]] for place in places]


@pytest.mark.parametrize("part", ["SCI,2", "sci, 2", "4"])
def test_only_the_named_hdu_changes(part, chips, copy):
    assert copy(f"in.fits[{part}]", "out.fits", change=lambda plane: plane // 2) == []
    same = [before == after for before, after in zip(hdu_bytes("in.fits"), hdu_bytes("out.fits"), strict=True)]
    assert same == [True] * 4 + [False] + [True] * 2
    with fits.open("out.fits") as file:
        assert [hdu.verify_checksum() for hdu in file] == [1] * 7
        np.testing.assert_array_equal(file["SCI", 2].data, chips[1] // 2)


def test_a_quantised_hdu_is_not_quantised_again(copy, noise):
    errors = fits.CompImageHDU(noise((30, 30), "f4"), name="ERR", quantize_level=2)
    fits.HDUList([fits.PrimaryHDU(noise((30, 30), "f4")), errors]).writeto("in.fits")
    copy("in.fits", "out.fits")
    assert hdu_bytes("out.fits")[1] == hdu_bytes("in.fits")[1]
    assert fits.getheader("out.fits")["EXTEND"] is True


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("in.fits[SCI,3]", r"names no unit.*\[SCI,1\], \[VAR,1\]"),
        ("in.fits[0]", "is not an image"),
        ("in.fits[1:9,1:9]", "names no unit"),
        ("in.npy[1]", "has none"),
        ("gone.fits[1]", r"gone\.fits does not exist"),
    ],
)
def test_a_wrong_hdu_name_is_refused(name, words, chips, read):
    np.save("in.npy", chips[0])
    with pytest.raises(DataError, match=words):
        read(name)


def test_brackets_in_an_existing_files_name_select_no_hdu(chips, read):
    Path("in.fits[1]").write_bytes(b"P2 1 1 9 7")
    assert read("in.fits[1]").pixels.tolist() == [[7]]


def test_an_hdu_is_accepted_wherever_a_file_is(restore, chips, log_of):
    fits.HDUList([fits.PrimaryHDU(np.ones((3, 3))), fits.ImageHDU(np.ones((1, 1)), name="POINT")]).writeto("psf.fits")
    line = "nncgm in.fits[SCI,2] --psf psf.fits[POINT] --weight 1e-9 --variance in.fits[VAR,2] --json --resume"
    line += " --background in.fits[DQ,1] --reference in.fits[SCI,2]"
    runs = [restore(f"{line} --mask in.fits[DQ,{chip}]") for chip in (2, 2, 1)]
    assert [json.loads(run.stdout)["status"] for run in runs] == ["converged", "skipped", "converged"]
    assert log_of("in.SCI-2.restored.fits")["warnings"] == []
    assert json.loads(restore("compare in.SCI-2.restored.fits[4] in.fits[SCI,2] --json").stdout)["identical"]
    restore("degrade in.fits[SCI,2] --psf identity -o same.fits")
    np.testing.assert_array_equal(fits.getdata("same.fits", 4), chips[1])
    assert "warning" not in restore("psf gaussian:1 --from in.fits[SCI,2]").stderr
    assert "never written to" in restore(f"{RUN} in.fits[SCI,2] -o in.fits", 2).stderr


@pytest.mark.parametrize("flag", ["--psf", "--mask", "--variance", "--background", "--reference"])
def test_warnings_about_other_files_reach_the_log(flag, restore, log_of):
    np.save("in.npy", np.ones((9, 9)))
    fits.HDUList([fits.PrimaryHDU(np.eye(9)), fits.ImageHDU(np.eye(9), name="B")]).writeto("two.fits")
    restore(f"{RUN} in.npy {flag} two.fits -o out.npy")
    assert "two.fits[B]" in str(log_of("out.npy")["warnings"])


@pytest.mark.parametrize("missing", [BLOCK - 100, BLOCK + 1000, 2 * BLOCK - 4], ids=["data", "header", "first card"])
@pytest.mark.parametrize("name", ["cut.fits", "cut.fits.gz"])
def test_a_truncated_last_hdu_is_noticed(name, missing, chips, read):
    data = Path("in.fits").read_bytes()[:-missing]
    Path(name).write_bytes(gzip.compress(data) if name.endswith("gz") else data)
    with pytest.raises(DataError, match="damaged"):
        read(name)


def test_missing_padding_is_not_taken_for_truncation(chips, copy):
    whole = Path("in.fits").read_bytes()
    Path("in.fits").write_bytes(whole[: -BLOCK + 16 * 12])  # the last array has 16 x 12 bytes
    copy("in.fits", "out.fits")
    assert Path("out.fits").read_bytes()[-2 * BLOCK :] == whole[-2 * BLOCK :]


@pytest.mark.parametrize("card", [{"BAYERPAT": "GRBG"}, {"COLORTYP": "RGGB"}])
def test_a_bayer_mosaic_is_refused(card, restore, noise):
    fits.writeto("in.fits", noise((8, 8)), fits.Header(card))
    assert "Debayer" in restore(f"{RUN} in.fits", 1).stderr
    assert "Debayer" in restore("psf in.fits", 1).stderr


@pytest.mark.parametrize(
    ("shape", "card", "colour"),
    [((8, 8), {"BAYERPAT": "NONE"}, "grey"), ((3, 8, 8), {"BAYERPAT": "RGGB"}, "rgb"), ((3, 8, 8), {}, "grey")],
)
def test_a_cube_or_a_pattern_of_none_is_not_a_bayer_mosaic(shape, card, colour, read, noise):
    fits.writeto("in.fits", noise(shape), fits.Header(card))
    assert (read("in.fits").mosaic, read("in.fits").colour) == (None, colour)


@pytest.mark.parametrize(("card", "option"), [({"CTYPE3": "RGB"}, ""), ({}, "--axes SYX")])
def test_a_colour_cube_takes_a_psf_for_each_colour(card, option, restore):
    line_in_column_3 = np.tile(np.float32(np.arange(7) == 3), (3, 9, 1))
    fits.writeto("in.fits", line_in_column_3, fits.Header(card))
    # Three 3 x 3 kernels, which shift by -1, 0 and +1 columns.
    fits.writeto("psf.fits", np.eye(3)[:, None] * [[0], [1], [0]])
    restore(f"degrade in.fits --psf psf.fits -o out.fits {option}")
    assert fits.getdata("out.fits")[:, 4].argmax(-1).tolist() == [2, 3, 4]
    assert ("--axes SYX" in restore("degrade in.fits --psf psf.fits -o out.fits").stderr) == bool(option)


@pytest.mark.parametrize(
    ("cards", "size"),
    [
        ({"CDELT1": -0.001}, "3.6 arcsec"),
        ({"CDELT1": 1, "CUNIT1": "arcsec"}, "1 arcsec"),
        ({"CD1_1": 30, "CD2_1": 40, "CUNIT1": "mas"}, "0.05 arcsec"),
        ({"CDELT1": 0.02, "CUNIT1": "mm"}, "20 um"),
        ({"CDELT1": 0.02, "CUNIT1": "nm", "CTYPE1": "WAVE"}, "None"),
        ({"CDELT1": 0.5, "CTYPE1": "PIXEL", "PIXSCALE": 0.2}, "0.2 arcsec"),
    ],
)
def test_the_pixel_size_has_its_unit(cards, size, read, noise):
    fits.writeto("in.fits", noise((8, 8)), fits.Header(cards))
    assert str(read("in.fits").metadata.pixel_size) == size


def test_an_oversampled_psf_gets_a_warning_with_the_psf_scale_to_use(read, noise):
    fits.writeto("psf.fits", np.ones((5, 5)), fits.Header({"OVERSAMP": 5}))
    np.save("in.npy", noise((9, 9)))
    assert "--psf-scale 0.2." in str(files.load_psf("psf.fits").warnings_for(read("in.npy")))


def test_a_batch_reads_compressed_files_and_drops_gz_and_fz_unless_names_would_clash(restore, noise):
    Path("in").mkdir()
    plain = io.BytesIO()
    pixels = noise((9, 7), "i2") // 2 + 2**14
    fits.writeto(plain, pixels)
    for name in ("a.fits.gz", "twin.fit.gz"):
        Path("in", name).write_bytes(gzip.compress(plain.getvalue()))
    Path("in/twin.fits").write_bytes(plain.getvalue())
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(pixels)]).writeto("in/b.fits.fz")
    restore(f"{RUN} in -o out")
    outputs = sorted(Path("out").glob("*.fits"))
    assert [path.name for path in outputs] == ["a.fits", "b.fits", "twin.fit.gz.fits", "twin.fits"]
    np.testing.assert_array_equal([fits.getdata(path) for path in outputs], [pixels] * 4)
