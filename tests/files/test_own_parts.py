"""Masks and variances from the input's own FITS extensions, named as in `--mask '[DQ]'` or found by `auto`."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from restore_cli import files
from restore_cli.files import own_parts

SIDE = 48
HOT_PIXELS = np.s_[30:33, 8:11]
METHOD = "nncgm --psf gaussian:1.5 --weight 1 --algorithm first-order"


def write_frame(name, extensions=("DQ", "ERR"), seed=0, **overrides):
    """Write three stars and flagged hot pixels as SCI, followed by `extensions`. Return the true variance."""
    stars = np.zeros((SIDE, SIDE))
    stars[[10, 20, 36], [12, 34, 30]] = 2e4
    mean_counts = 100 + ndimage.gaussian_filter(stars, 1.5)
    science = np.random.default_rng(seed).poisson(mean_counts).astype("f4")
    science[HOT_PIXELS] = 900
    flags = np.zeros((SIDE, SIDE), "i2")
    flags[HOT_PIXELS] = 4
    known = {"DQ": flags, "VAR": mean_counts, "ERR": np.sqrt(mean_counts), "WHT": 1 / mean_counts} | overrides
    hdus = [fits.ImageHDU(science, name="SCI"), *(fits.ImageHDU(known[each], name=each) for each in extensions)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(name)
    return mean_counts


def log_of(name):
    return json.loads(Path(f"{name}.json").read_text())


@pytest.mark.parametrize("name", ["VAR", "err", "WHT"])
def test_errors_are_squared_and_weights_inverted(name, read):
    variance = write_frame("in.fits", ("VAR", "ERR", "WHT"))
    planes = own_parts.read_own_variance(Path("in.fits"), read("in.fits"), name, 2**30, pytest.fail)
    np.testing.assert_allclose(planes[0, :, :], variance)


@pytest.mark.parametrize("versions", [(1, 2, 2, 1), (None,) * 4])
def test_each_detector_gets_its_own_dq_extension(versions, read):
    names = "SCI", "SCI", "DQ", "DQ"
    hdus = [fits.ImageHDU(np.ones((4, 4)), name=name, ver=ver) for name, ver in zip(names, versions, strict=True)]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("in.fits")
    part = own_parts.path_of_part(Path("in.fits[2]"), read("in.fits[2]"), "DQ")
    # HDU 2 is the second SCI. Its DQ is the one with the same EXTVER (HDU 3), or else the second DQ (HDU 4).
    assert files.split_part(part)[1] == ("3" if versions[0] else "4")


def test_a_name_in_brackets_means_each_inputs_own_extension_and_works_with_resume(restore):
    Path("night").mkdir()
    for seed in range(2):
        write_frame(f"night/{seed}.fits", ("DQ", "ERR", "VAR"), seed)
    batch = f"{METHOD} night --mask '[DQ]' --variance '[ERR]' -o out --jobs 1 --resume"
    restore(batch)
    restore(f"{METHOD} night/1.fits --mask 'night/1.fits[DQ]' --variance 'night/1.fits[VAR]' -o named.fits")
    output = next(Path("out").glob("1*.fits"))
    np.testing.assert_allclose(fits.getdata(output), fits.getdata("named.fits"), rtol=1e-3)
    written = output.stat().st_mtime_ns
    restore(batch)
    assert output.stat().st_mtime_ns == written
    restore(batch.replace("[DQ]", "[DQ]+auto"))
    assert "flaws" in log_of(output)


def test_an_err_extension_given_with_its_file_name_is_taken_as_a_variance_with_a_warning(restore):
    write_frame("in.fits")
    assert "to square it" in restore(f"{METHOD} in.fits --variance 'in.fits[ERR]' -o out.fits").stderr


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ("in.fits --mask '[BPM]'", 1, "Choose from [DQ], [ERR]"),
        ("in.npy --mask '[DQ]'", 1, "has no parts"),
        ("in.fits --mask '[]'", 2, "needs the name"),
        ("in.fits --variance '[ERR]+auto'", 2, "is for --mask"),
    ],
)
def test_a_missing_or_misnamed_extension_is_refused(options, code, message, restore):
    write_frame("in.fits")
    np.save("in.npy", np.ones((SIDE, SIDE)))
    assert message in restore(f"{METHOD} {options} -o out.fits", code).stderr


def test_auto_uses_the_dq_and_err_extensions_and_its_command_repeats_the_result(restore):
    write_frame("in.fits", ("WHT", "ERR", "VAR", "DQ"), VAR=np.zeros((SIDE, SIDE)))
    assert "[VAR] has a plane with no positive value" in restore("auto in.fits --psf gaussian:1.5 -o out.fits").stderr
    auto = log_of("out.fits")["auto"]
    choices = {choice["topic"]: choice["value"] for choice in auto["choices"]}
    assert (choices["mask"].removesuffix("+auto"), choices["variance"]) == ("[DQ]", "[ERR]")
    assert fits.getdata("out.fits")[HOT_PIXELS].max() < 150
    restore(f"{shlex.join(auto['arguments'])} in.fits -o again.fits")
    assert Path("again.fits").read_bytes() == Path("out.fits").read_bytes()
    assert np.array_equal(fits.getdata("out.fits", "ERR"), fits.getdata("in.fits", "ERR"))
    assert "describing the input: WHT, ERR, VAR, DQ" in str(fits.getheader("out.fits", "SCI")["HISTORY"])


def test_explicit_options_override_the_files_extensions(restore):
    write_frame("in.fits")
    restore("auto in.fits --psf gaussian:1.5 --mask auto --noise-model poisson --weight 1 -o out.fits")
    assert (log_of("out.fits")["mask"], log_of("out.fits")["variance"]) == ("auto", None)


def test_a_shared_weight_batch_still_restores_a_file_without_the_extensions(restore):
    Path("night").mkdir()
    for seed, extensions in enumerate([("DQ", "ERR"), ("DQ", "ERR"), ()]):
        write_frame(f"night/{seed}.fits", extensions, seed)
    result = restore("auto night --psf gaussian:1.5 --weight 1 --shared-weight --jobs 1 -o out")
    assert "this file has no [ERR]" in result.stderr
    assert len(list(Path("out").glob("*.fits"))) == 3
