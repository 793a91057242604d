"""A fluorescence specimen keeps its flux in each channel, and the log's `flux_ratio` (result / input) says how well."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

import restore_cli
from restore_cli import Nncgm, UsageError
from restore_cli.errors import DataError
from restore_cli.model.psf.extent import widefield_extent
from restore_cli.model.psf.optics import optical_psf
from tests.specimens import PSF, cell, counts_of, tissue

AUTO = f"auto in.tif --psf {PSF} --scene fluorescence -o out.tif"
LENS = {"na": 1.2, "index": 1.333, "wavelength": 455}
OPTICS = "widefield:na=1.2,index=1.333,wavelength={}"


def write_channels(name, *channels):
    tifffile.imwrite(name, np.array(channels), imagej=True, metadata={"axes": "CYX"})


def test_a_quarter_of_a_photon_per_pixel_is_kept_and_saved_as_floats(restore, log_of):
    counts = counts_of(0.25 * cell(96))
    tifffile.imwrite("in.tif", counts)
    restore(AUTO)
    result = tifffile.imread("out.tif")
    log = log_of("out.tif")
    assert result.dtype == np.float32
    assert {choice["topic"]: choice["value"] for choice in log["auto"]["choices"]}["mask"] == "none"
    assert result.sum() / counts.sum() == pytest.approx(1, abs=0.05)
    assert log["flux_ratio"] == pytest.approx([result.sum() / counts.sum()], abs=0.01)


def test_the_output_keeps_its_integer_type_unless_a_restored_channel_is_dim(restore):
    bright = counts_of(100 * cell(), offset=100)
    dim = counts_of(0.5 * cell(), offset=100)
    for second, dtype in [(bright, np.uint16), (dim, np.float32)]:
        write_channels("in.tif", bright, second)
        restore(AUTO)
        assert tifffile.imread("out.tif").dtype == dtype
    restore(f"{AUTO} --only-channels 0")
    assert tifffile.imread("out.tif").dtype == np.uint16


def test_a_real_hot_pixel_is_still_found_among_single_photons():
    counts = counts_of(0.5 * cell())
    hot = [5, 6, 58, 57], [5, 57, 6, 58]  # the rows and the columns of four pixels in the empty border
    counts[hot] = 60
    restored = restore_cli.auto(counts, PSF, scene="fluorescence")
    assert restored.image[hot].max() < 1
    assert "left out as hot or dead" in restored.review["reason"]
    assert "--mask none" in restored.warnings[-1]


def test_a_loss_of_flux_under_too_high_a_weight_is_doubtful():
    counts = counts_of(0.25 * cell())
    model = {"noise_model": "poisson", "penalty": "root-hessian"}
    weight = restore_cli.restore(counts, PSF, Nncgm(**model), background=0).method.weight
    restored = restore_cli.restore(counts, PSF, Nncgm(weight=10 * weight, **model), background=0)
    assert restored.flux_ratio[0] < 0.95
    assert restored.review["verdict"] == "doubtful"
    assert f"{restored.flux_ratio[0]:.0%} of the input's flux" in restored.review["reason"]


def test_a_channel_without_flux_has_no_ratio():
    noise = np.random.default_rng(0).standard_normal((2, 64, 64))
    channels = noise + np.array([counts_of(50 * cell()), np.zeros((64, 64))])
    ratios = restore_cli.restore(channels, PSF, Nncgm(weight=1, channels="separate"), channel_axis=0).flux_ratio
    assert ratios[0] == pytest.approx(1, abs=0.03)
    assert ratios[1] is None


@pytest.mark.parametrize("crop", ["", "--crop"])
def test_unselected_channels_pass_through_when_a_region_is_restored(crop, restore, log_of):
    channels = np.array([counts_of(50 * cell(96, seed), offset=100) for seed in range(3)])
    write_channels("in.tif", *channels)
    restore(f"{AUTO} --only-channels 1 --region 30,20,40,50 --dtype float32 {crop}")
    result = tifffile.imread("out.tif")
    log = log_of("out.tif")
    given = channels[:, 20:70, 30:70] if crop else channels
    assert (result == given).all(axis=(1, 2)).tolist() == [True, False, True]
    box = np.s_[:, :] if crop else np.s_[20:70, 30:70]
    background = log["background_levels"][0]
    ratio_in_box = (result[1][box] - background).sum() / (given[1][box] - background).sum()
    assert log["flux_ratio"] == pytest.approx([1, ratio_in_box, 1], abs=0.002)


def test_a_channel_that_the_image_lacks_is_refused():
    with pytest.raises(DataError, match="channels 0 to 1"):
        restore_cli.restore(np.ones((2, 20, 20)), PSF, channel_axis=0, only_channels=(2,))


def test_each_channel_takes_its_own_wavelength():
    channels = np.array([counts_of(50 * cell(32))] * 3)

    def psf_for(wavelengths, **options):
        method = Nncgm(weight=1e-3, max_iter=1, channels="separate")
        spec = OPTICS.format(wavelengths) + ",size=15"
        return restore_cli.restore(channels, spec, method, channel_axis=0, voxel_size=(1, 0.1, 0.1), **options).psf

    red = psf_for("650")
    np.testing.assert_allclose(psf_for("450/520/650")[2].squeeze(), red)
    np.testing.assert_allclose(psf_for("450/520/650", only_channels=(2,)), red)
    with pytest.raises(DataError, match="2 values in --psf, but the image has 3 channels"):
        psf_for("450/520")
    with pytest.raises(UsageError):
        psf_for("450//520")


def test_a_batch_shares_its_camera_and_background(restore, log_of):
    Path("in").mkdir()
    for number, brightness in enumerate((20, 60, 180)):
        channels = [counts_of(brightness * cell(), offset=offset, seed=number) for offset in (100, 300)]
        write_channels(f"in/{number}.tif", *channels)
    model = f"--psf {PSF} --scene fluorescence --noise-model poisson"
    restore(f"auto in {model} --shared-weight --dtype float32 --jobs 1 -o out/")
    outputs = sorted(Path("out").glob("*.tif"))
    logs = [log_of(output) for output in outputs]
    assert len(logs) == 3
    for log in logs:
        assert (log["cameras"], log["background_levels"]) == (logs[0]["cameras"], logs[0]["background_levels"])
    fluxes = [(tifffile.imread(output).mean(axis=(1, 2)) - [100, 300]) for output in outputs]
    np.testing.assert_allclose(fluxes, [[20, 20], [60, 60], [180, 180]], rtol=0.03)


def test_the_widefield_psf_holds_the_flux_that_a_deep_stack_records():
    shape = (23, 51, 51)
    voxel = (1, 1, 1)
    default, warnings = optical_psf("widefield", LENS, voxel, shape)
    stack_sized, _ = optical_psf("widefield", LENS | {"size": 51, "planes": 23}, voxel, shape)
    assert default.sum() / stack_sized.sum() == pytest.approx(1, abs=0.05)
    assert "cut off" not in str(warnings)


def test_a_psf_that_is_too_costly_to_widen_says_so():
    _, warnings = widefield_extent(least_width=14, planes=27, sine=0.9, voxel=(1, 1, 1), stack=(60, 64, 64))
    assert "size=65,planes=61" in warnings[-1]  # the stack's size, rounded up to odd numbers


@pytest.mark.parametrize("photons", [30 * tissue(), 3000 * tissue()], ids=["dim", "bright"])
def test_a_plain_tiff_of_photon_counts_asks_for_its_optics(photons, restore, log_of):
    tifffile.imwrite("in.tif", counts_of(photons), metadata=None)
    message = " ".join(restore("auto in.tif -o out.tif", code=1).stderr.split())
    assert "--scene photo" in message
    # The message includes an example of the options to give, which must work as it stands.
    example = message.partition("your own numbers: ")[2].partition(" (")[0]
    restore(f"auto in.tif {example} -o out.tif")
    restore(f"auto in.tif --psf {PSF} -o given.tif")
    for name in "out.tif", "given.tif":
        assert log_of(name)["auto"]["choices"][0]["value"] == "fluorescence"


def test_photon_counts_are_recognised_in_an_8_bit_image_too():
    with pytest.raises(DataError, match="counted photons"):
        restore_cli.auto(np.uint8(counts_of(30 * tissue())))


def test_a_16_bit_photograph_is_not_taken_for_photon_counts(photograph):
    blurred, sharp = photograph(96)
    for image in blurred, sharp:  # the sharp image's texture grows with intensity, as photon noise does
        choices = restore_cli.auto(np.uint16(60000 * image.clip(0, 1)), PSF, refine=False, weight=1e-3).choices
        assert "photo" in choices[0].split("(")[0]
