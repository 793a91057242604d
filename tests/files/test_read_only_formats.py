"""The formats that are read but not written, and those that are only recognised."""

import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pydicom
import pytest
import tifffile
from PIL import Image, ImageCms
from scipy import sparse
from scipy.io import savemat

from restore_cli import DataError, UsageError, files
from tests.files import codes

KERNEL = np.array([[0, 1, 0], [2, 4, 1], [0, 2, 0]]) / 10
RAMP = np.tile(np.arange(0, 1024, 16, dtype="u2")[:, None], (16, 1, 3)) + 1  # 10-bit RGB


def save_dicom(name, pixels, photometric="MONOCHROME2", **more):
    file = pydicom.Dataset()
    file.SOPClassUID = pydicom.uid.SecondaryCaptureImageStorage
    file.set_pixel_data(pixels, photometric, 8 * pixels.itemsize)
    file.update(more)
    file.save_as(name, enforce_file_format=True)


def test_avif_is_upright_with_its_profile(read, noise):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif = Image.Exif()
    exif[codes.ORIENTATION] = 6
    Image.fromarray(noise((16, 24, 4))).save("in.avif", exif=exif, icc_profile=profile)
    image_file = read("in.avif")
    np.testing.assert_array_equal(image_file.pixels, np.rot90(Image.open("in.avif"), -1))
    assert (image_file.alpha, image_file.metadata.icc) == (3, profile)


def test_avif_keeps_10_bits(read):
    Path("in.avif").write_bytes(imagecodecs.avif_encode(RAMP, level=100, bitspersample=10))
    np.testing.assert_array_equal(read("in.avif").pixels, np.rint(RAMP * (65535 / 1023)))


@pytest.mark.parametrize(("mode", "pixels"), [("RGB", np.uint8(RAMP >> 2)), ("RGB;16", RAMP << 6)])
def test_heic_keeps_its_bit_depth_and_is_rotated_once(mode, pixels, read):
    exif = Image.Exif()
    exif[codes.ORIENTATION] = 3
    file = pillow_heif.from_bytes(mode, pixels.shape[1::-1], pixels.tobytes())
    file.save("in.heic", quality=-1, chroma=444, exif=exif.tobytes())
    image_file = read("in.heic")
    assert image_file.dtype == pixels.dtype
    np.testing.assert_allclose(image_file.pixels, pixels[::-1, ::-1], atol=image_file.full_scale / 1000)
    exif.load(image_file.metadata.exif)
    assert exif.get(codes.ORIENTATION, 1) == 1


def test_heic_without_its_library_names_the_install_command(read, monkeypatch):
    Path("in.heic").write_bytes(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic")
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    monkeypatch.delitem(sys.modules, "restore_cli.files.formats.heic", raising=False)
    with pytest.raises(UsageError, match=r"pip install .*\[heic\]"):
        read("in.heic")


@pytest.mark.parametrize("codec", ["jp2", "j2k"])
@pytest.mark.parametrize(
    ("samples", "dtype", "bits"), [((), "u1", 8), ((3,), "u1", 8), ((3,), "u2", 16), ((), "u2", 12), ((), "i2", 16)]
)
def test_jpeg_2000_is_exact(samples, dtype, bits, codec, read, noise):
    pixels = noise((40, 33, *samples), dtype) >> (8 * np.dtype(dtype).itemsize - bits)
    Path("in.jp2").write_bytes(imagecodecs.jpeg2k_encode(pixels, level=0, codecformat=codec, bitspersample=bits))
    np.testing.assert_array_equal(read("in.jp2").pixels, pixels, strict=True)


def test_dicom_is_rescaled_and_its_display_window_is_ignored(copy):
    cards = {"RescaleSlope": 2, "RescaleIntercept": -1000, "WindowCenter": 0, "WindowWidth": 10}
    save_dicom("in.dcm", np.uint16([[0, 500, 1200]]), PixelSpacing=[0.5, 0.25], **cards)
    assert "DICOM header" in str(copy("in.dcm", "out.tif"))
    with tifffile.TiffFile("out.tif") as file:
        assert file.asarray().tolist() == [[-1000, 0, 1400]]
        assert file.pages[0].get_resolution("millimeter") == pytest.approx((4, 2))


@pytest.mark.parametrize(
    ("shape", "photometric", "axes"), [((9, 7, 3), "RGB", "YXS"), ((2, 9, 7), "MONOCHROME1", "IYX")]
)
def test_colour_and_multi_frame_dicom_are_read(shape, photometric, axes, read, noise):
    pixels = noise(shape)
    save_dicom("IM0001", pixels, photometric)
    np.testing.assert_array_equal(read("IM0001").pixels, pixels)
    assert read("IM0001").axes == axes


@pytest.mark.parametrize("name", ["psf.npz", "psf.mat"])
def test_an_archive_gives_its_one_image_or_the_one_named(name):
    def save(**arrays):
        if name.endswith("npz"):
            np.savez(name, **arrays)
        else:
            savemat(name, arrays)

    save(sigma=1.5, steps=np.arange(4), note="beads", kernel=KERNEL)
    np.testing.assert_allclose(files.load_psf(name).kernels, [KERNEL])
    assert files.load_psf(name).warnings == []
    save(first=KERNEL, second=KERNEL.T)
    np.testing.assert_allclose(files.load_psf(f"{name}[second]").kernels, [KERNEL.T])
    for spec in (name, f"{name}[third]"):
        with pytest.raises(DataError, match="Choose from first, second"):
            files.load_psf(spec)


def test_an_archives_pickle_is_never_loaded(read):
    np.savez("in.npz", objects=np.array([[{}, {}], [{}, {}]]))
    with pytest.raises(DataError, match="no array of numbers"):
        read("in.npz[objects]")


def test_matlab_volumes_sparse_arrays_version_4_and_text_are_read(read, noise):
    volume = noise((9, 7, 5), "u2")
    savemat("in.mat", {"volume": volume, "thin": sparse.csc_array(KERNEL)})
    np.testing.assert_array_equal(read("in.mat[volume]").pixels, np.moveaxis(volume, 2, 0), strict=True)
    np.testing.assert_array_equal(read("in.mat[thin]").pixels, KERNEL)
    assert read("in.mat[volume]").axes == "ZYX"
    savemat("old.mat", {"kernel": KERNEL}, format="4")
    np.savetxt("text.mat", KERNEL)
    np.testing.assert_allclose([files.load_psf(name).kernels[0] for name in ("old.mat", "text.mat")], [KERNEL] * 2)


@pytest.mark.parametrize("suffix", ["avif", "jp2", "heic", "dcm", "npz", "mat"])
def test_a_truncated_file_is_refused(suffix, read, noise):
    path = Path(f"in.{suffix}")
    pixels = noise((64, 64))
    savers = {
        "heic": pillow_heif.from_pillow(Image.fromarray(pixels)).save,
        "dcm": lambda name: save_dicom(name, pixels),
        "npz": lambda name: np.savez(name, pixels),
        "mat": lambda name: savemat(name, {"pixels": pixels}),
    }
    save = savers.get(suffix, Image.fromarray(pixels).save)
    save(path)
    assert read(path).planes.shape[1:] == (64, 64)
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(DataError, match="damaged"):
        read(path)


def test_a_read_only_format_is_saved_as_png_or_tiff(restore, noise):
    Path("in").mkdir()
    Image.fromarray(noise((9, 7))).save("in/a.avif")
    save_dicom("in/b.dcm", noise((9, 7)))
    np.savez("in/table.npz", np.arange(3))
    restore("nncgm in --psf identity --weight 1e-9 -o out")
    assert sorted(path.name for path in Path("out").glob("?.???")) == ["a.png", "b.tif"]
    assert "read but not written" in restore("nncgm in/a.avif --psf identity -o out.avif", 2).stderr


@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("in.bin", b"OLYMPUSRAWFORMAT", "OIR.*bfconvert"),
        ("in.ims", b"\x89HDF\r\n\x1a\n", "Imaris"),
        ("in.mat", b"MATLAB 7.3 MAT-file", "-v7"),
        ("in.jpg", imagecodecs.jpeg8_encode(RAMP, bitspersample=12), "12-bit JPEG.*djpeg"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_known_format_is_named_with_a_way_to_convert_it(name, data, words, read):
    Path(name).write_bytes(data)
    for load in (read, files.load_psf):
        with pytest.raises(DataError, match=words) as refusal:
            load(name)
        assert "damaged" not in str(refusal.value)


def test_a_folder_of_unsupported_files_gets_advice_on_conversion(restore):
    Path("day").mkdir()
    Path("day/a.oir").write_bytes(b"OLYMPUSRAWFORMAT")
    assert "bfconvert" in restore("nncgm day --psf identity", 1).stderr


@pytest.mark.parametrize(
    ("tag", "value", "words"), [(codes.COMPRESSION, 32809, "THUNDERSCAN"), (codes.BITS_PER_SAMPLE, 100, "100 bits")]
)
def test_an_unsupported_kind_of_tiff_is_not_called_damaged(tag, value, words, read, noise):
    tifffile.imwrite("in.tif", noise((9, 7)), metadata=None)
    with tifffile.TiffFile("in.tif", mode="r+") as file:
        file.pages[0].tags[tag].overwrite(value)
    with pytest.raises(DataError, match=f"{words}, which cannot be read. Convert"):
        read("in.tif")
