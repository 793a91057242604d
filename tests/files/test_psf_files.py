"""PSFs that are given as images or as text tables."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image

from restore_cli import DataError, files
from restore_cli.files.table import parse_table
from restore_cli.model.psf import Adjustments

TABLE = [[0.5, 1, 0], [2, 8.25, 1], [0, 1e-3, 4]]


@pytest.mark.parametrize(
    "text",
    [
        "0.5 1 0\n2 8.25 1\n0 1e-3 4",
        "0.5, 1, 0,\r\n2, 8.25, 1,\r\n\r\n0, 0.001, 4,\r\n,,,",
        "Bead 3, 488 nm\n0,5;1;0\n2;8,25;1\n0;1,0E-03;4",
        "# comment\n0,5 1 0\n2 8,25 1\n0 0,001 4",
        '"0,5",1,0\n2,"8,25",1\n0,"0,001",4',
        "sep=\t\n\ta\tb\tc\nr1\t0.5\t1\t0\nr2\t2\t8.25\t1\nr3\t0\t1D-3\t4",
        ",0,1,2\n0,0.5,1,0\n1,2,8.25,1\n2,0,0.001,4",
        "[[0.5, 1, 0], [2, 8.25, 1], [0, 0.001, 4]]",
        "[0.5 1 0;\n2 8.25 1;\n0 0.001 4]",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_tables_are_read_as_saved(text, encoding):
    assert parse_table(text.encode(encoding))[0].tolist() == TABLE


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 2 1\n2 4\n1 2 1", "line 2"),
        ("1 2 1\n2 x 2", "'x' in line 2"),
        ("1 x 1\n2 4 2", "'x' in line 1"),
        ("#DIV/0!,2,1\n2,4,2", "'#DIV/0!' in line 1"),
        ("1,2,1\n2,4,#N/A", "line 2"),
        ("1,2,1\n2,,2", "line 2"),
        ("12;1,234;12\n3;40;3", "decimals or thousands"),
        ("just words", "no table"),
    ],
)
def test_an_ambiguous_or_malformed_table_is_refused_with_the_reason(text, words):
    with pytest.raises(DataError, match=words):
        parse_table(text.encode())


@settings(derandomize=True, deadline=None)
@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, min_side=2), elements=st.floats(-1e9, 1e9)),
    st.sampled_from([(" ", "."), (",", "."), (", ", "."), ("\t", "."), (";", ","), ("\t", ","), ("  ", ",")]),
)
def test_any_table_round_trips(table, style):
    separator, decimal_mark = style
    text = "\n".join(separator.join(f"{value:.17e}".replace(".", decimal_mark) for value in row) for row in table)
    np.testing.assert_array_equal(parse_table(text.encode())[0], table)


@settings(derandomize=True, max_examples=500, deadline=None)
@given(st.text('012.,;e-\t\n "#[]x\0', max_size=24))
def test_any_text_is_a_table_or_a_clear_error(text):
    try:
        assert parse_table(text.encode())[0].ndim == 2
    except DataError as error:
        assert str(error).endswith(".")


def test_grey_saved_as_rgb_is_one_psf_and_colour_is_three():
    grey = np.uint8([[0, 9, 0], [20, 200, 9], [0, 9, 0]])
    Image.fromarray(grey).convert("RGB").save("grey.png")
    Image.fromarray(np.dstack([grey, grey.T, grey])).save("colour.png")
    np.testing.assert_allclose(files.load_psf("grey.png").kernels, [grey / grey.sum()])
    is_transposed = [kernel[0, 1] > kernel[1, 0] for kernel in files.load_psf("colour.png").kernels]
    assert is_transposed == [False, True, False]


def test_each_channel_of_a_hyperstack_gets_its_own_psf(restore):
    shifts = np.zeros((3, 3, 3), "f4")
    shifts[0, 1, 0] = shifts[1, 1, 1] = shifts[2, 1, 2] = 1  # by -1, 0 and +1 columns
    tifffile.imwrite("psf.tif", shifts, imagej=True, metadata={"axes": "CYX"})
    line_in_column_3 = np.tile(np.float32(np.arange(7) == 3), (3, 2, 9, 1))
    tifffile.imwrite("in.tif", line_in_column_3, ome=True, metadata={"axes": "CZYX"})
    restore("degrade in.tif --psf psf.tif -o out.tif")
    assert tifffile.imread("out.tif")[:, :, 4].argmax(-1).tolist() == [[2, 2], [3, 3], [4, 4]]
    np.save("grey.npy", np.ones((9, 7)))
    assert "3 channels" in restore("nncgm grey.npy --psf psf.tif", 1).stderr


def test_a_3d_psf_needs_a_stack(restore):
    np.save("psf.npy", np.ones((5, 7, 7)))
    np.save("in.npy", np.ones((9, 9)))
    assert "psf.npy is 3-D, but the image has no depth" in restore("nncgm in.npy --psf psf.npy", 1).stderr


@pytest.mark.parametrize(("unit", "pixels_per_unit", "warns"), [("nm", 0.01, False), ("micron", 20, True)])
def test_different_pixel_sizes_give_a_warning(unit, pixels_per_unit, warns, restore, noise):
    tifffile.imwrite("in.tif", noise((9, 7)), imagej=True, resolution=(10, 10), metadata={"unit": "um"})
    tifffile.imwrite(
        "psf.tif", np.ones((3, 3), "u1"), imagej=True, resolution=[pixels_per_unit] * 2, metadata={"unit": unit}
    )
    assert ("resample" in restore("nncgm in.tif --psf psf.tif").stderr) == warns


def test_a_missing_file_and_a_misspelt_model_get_different_errors(restore):
    assert "does not exist" in restore("psf none.png", 1).stderr
    assert "gaussian" in restore("psf gausian:1.5", 2).stderr
    Path("psf").write_text("1 2 1")
    assert files.load_psf("psf").kernels[0].tolist() == [[0.25, 0.5, 0.25]]


def test_a_psf_far_wider_than_the_image_is_refused(restore, noise):
    np.save("in.npy", noise((40, 40)))
    assert "in pixels" in restore("nncgm in.npy --psf gaussian:60", 1).stderr


@pytest.mark.parametrize("name", ["psf.png", "psf.tif"])
def test_an_oversized_psf_is_refused_before_it_is_decoded(name, monkeypatch):
    Image.new("L", (5000, 3), 9).save(name, compression="tiff_lzw")
    monkeypatch.setattr("imagecodecs.png_decode", pytest.fail)
    monkeypatch.setattr("tifffile.TiffPage.asarray", pytest.fail)
    with pytest.raises(DataError, match="limit is 4096 a side"):
        files.load_psf(name)


@pytest.mark.parametrize(("scale", "warning_count"), [((0.5, 0.5), 0), ((1.0, 1.0), 1)])
def test_a_scale_for_each_axis_is_compared_with_the_pixel_sizes(scale, warning_count, read):
    for name, pixels_per_um in (("psf.tif", 20), ("in.tif", 10)):
        resolution = (pixels_per_um, pixels_per_um)
        tifffile.imwrite(name, np.ones((9, 9), "f4"), imagej=True, resolution=resolution, metadata={"unit": "um"})
    warnings = files.load_psf("psf.tif", Adjustments(scale=scale)).warnings_for(read("in.tif"))
    assert len(warnings) == warning_count
    assert all("--psf-scale 0.5." in warning for warning in warnings)
