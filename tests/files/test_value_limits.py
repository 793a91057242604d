"""Values that lie right at a limit of the conversion to an integer output."""

import numpy as np
import pytest
from PIL import Image

from restore_cli.files import ImageFile, Planes, write_image_file

MEMORY = 2**30


@pytest.mark.parametrize(
    ("source", "restored_peak", "saved_peak"),
    [
        ("i2", 1023, 1023),  # the full scale of 10 bits
        ("i4", 1023, 1023),
        ("u4", 1023, 1023),
        ("i2", 1022.9999, 1023),
        ("i2", 1022, 65535),
        ("f4", 16383, 16383),  # the full scale of 14 bits
        ("f4", 16382.9, 16383),
        ("f4", 16382, 65535),
    ],
)
def test_a_peak_at_10_or_14_bit_full_scale_is_not_stretched_to_16_bits(source, restored_peak, saved_peak, tmp_path):
    restored = np.array([[0.0, restored_peak]])
    image_file = ImageFile(pixels=np.rint(restored).astype(source))
    written = write_image_file(tmp_path / "out.png", image_file, Planes([restored]), dtype=None, memory=MEMORY)
    assert np.asarray(Image.open(tmp_path / "out.png")).tolist() == [[0, saved_peak]]
    assert bool(written.warnings) == (saved_peak == 65535)


@pytest.mark.parametrize(("no_data", "saved_as"), [(0, 0), (-9, -9), (None, -32768)])
def test_the_warning_names_the_value_that_missing_pixels_get(no_data, saved_as, tmp_path):
    image_file = ImageFile(pixels=np.array([[saved_as, 5]], "i2"), no_data=no_data)
    restored = Planes([np.array([[np.nan, 6.0]])])
    (warning,) = write_image_file(tmp_path / "out.npy", image_file, restored, dtype=None, memory=MEMORY).warnings
    assert np.load(tmp_path / "out.npy").tolist() == [[saved_as, 6]]
    assert f"saved as {saved_as}." in warning
