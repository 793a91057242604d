"""A microscope's PSF: from the optics that an OME-TIFF records, and with the NA fitted to the image."""

import json

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

from restore_cli.model.psf import describe
from restore_cli.model.psf.optics import optical_psf
from tests.reference import ome_xml, psnr

# Attributes of an OME Channel element.
GREEN = 'EmissionWavelength="520" '
CONFOCAL = GREEN + 'AcquisitionMode="LaserScanningConfocalMicroscopy" '
# The voxel size in micrometres, and the objective, that `ome_xml` records.
VOXEL = (0.25, 0.1, 0.1)
LENS = {"na": 1.4, "index": 1.515, "wavelength": 520}
SMALL_PSF = "--psf widefield:size=9,planes=5"


def specimen(na=1.4, shape=(8, 24, 24), photons=2000):
    """Counts of a few bright bodies, on an offset of 100."""
    psf = optical_psf("widefield", LENS | {"na": na}, VOXEL, shape)[0]
    body_count = shape[1] // 5
    centres = np.random.default_rng(0).integers(2, np.subtract(shape, 2), (body_count, 3))
    scene = np.zeros(shape)
    scene[*centres.T] = 1
    blurred = signal.fftconvolve(ndimage.gaussian_filter(scene, (0.7, 1.5, 1.5)), psf, "same").clip(0)
    return np.uint16(100 + np.random.default_rng(1).poisson(photons * blurred / blurred.max()))


def write_ome_tiff(counts, *channels):
    """Write in.tif. Each of `channels` holds the attributes of one Channel element."""
    counts = counts.reshape(-1, *counts.shape[-3:])
    xml = ome_xml(counts.shape, *channels)
    tifffile.imwrite("in.tif", counts, description=xml, metadata=None, photometric="minisblack")


def test_the_two_photon_psf_is_the_square_of_the_widefield_psf_at_the_excitation_wavelength():
    sizes = {"size": 41, "planes": 7}
    one = optical_psf("widefield", LENS | sizes | {"wavelength": 920}, (0.2, 0.02, 0.02), stack=None)[0]
    two = optical_psf("two-photon", LENS | sizes | {"excitation": 920}, (0.2, 0.02, 0.02), stack=None)[0]
    np.testing.assert_allclose(two / two.max(), (one / one.max()) ** 2, atol=2e-3)


def test_a_light_sheet_has_a_gaussian_profile_whose_fwhm_is_its_thickness():
    wide, sheet = (
        optical_psf(kind, LENS | {"size": 15, "planes": 9, "sheet": 1.0}, VOXEL, stack=None)[0]
        for kind in ("widefield", "light-sheet")
    )
    # These planes lie -0.5, 0, 0.5 and 1 micrometre from the focus.
    np.testing.assert_allclose((sheet / wide)[[2, 4, 6, 8], 7, 9], [0.5, 1, 0.5, 1 / 16])


def test_each_channel_has_its_own_modality_and_pinhole(restore):
    """Behind this 60x objective an Airy unit is 27.19 micrometres, so a pinhole of 150 is 5.517 Airy units."""
    two_photon = GREEN + 'ExcitationWavelength="920" AcquisitionMode="MultiPhotonMicroscopy"'
    write_ome_tiff(
        np.array([specimen()] * 4), GREEN, CONFOCAL + 'PinholeSize="27.19"', CONFOCAL + 'PinholeSize="150"', two_photon
    )
    found = [json.loads(line)["rms_width"] for line in restore("psf optics --from in.tif --json").stdout.splitlines()]
    expected = [
        ("widefield", {}),
        ("confocal", {}),
        ("confocal", {"pinhole": 5.517}),
        ("two-photon", {"excitation": 920}),
    ]
    for widths, (kind, optics) in zip(found, expected, strict=True):
        psf = optical_psf(kind, LENS | optics, VOXEL, stack=(8, 24, 24))[0]
        assert widths == pytest.approx(describe(psf)["rms_width"], rel=1e-3)


@pytest.mark.parametrize(("mode", "word"), [("STED", "no model"), ("BrightField", "no model"), ("SPIM", "sheet=")])
def test_a_microscope_without_a_model_is_refused_with_a_suggestion(mode, word, restore):
    write_ome_tiff(specimen(), GREEN + f'AcquisitionMode="{mode}"')
    stderr = restore("auto in.tif", code=1).stderr
    assert word in stderr
    assert "--psf" in stderr


def test_a_spinning_disc_is_a_confocal_and_transmitted_light_passes_through(restore, log_of):
    counts = np.array([specimen()] * 3)
    write_ome_tiff(counts, 'Name="DIC" ContrastMethod="DIC"', GREEN + 'AcquisitionMode="SpinningDiskConfocal"', "")
    restore("auto in.tif --dtype float32 -o out.tif")
    result = tifffile.imread("out.tif")
    log = log_of("out.tif")
    np.testing.assert_array_equal(result[::2], counts[::2])
    assert log["psf"] == "confocal:na=fit"
    assert result[1].max() > 1.2 * counts.max()
    assert "Channel 1 (DIC) is transmitted light" in log["warnings"][0]  # messages count channels from 1
    restore(f"{' '.join(log['auto']['arguments'])} in.tif -o again.tif")
    np.testing.assert_array_equal(tifffile.imread("again.tif"), result)


@pytest.mark.parametrize("na", [1.4, 1.27, 1.1])
def test_the_aperture_is_fitted(na, restore):
    write_ome_tiff(specimen(na, (14, 32, 32)), GREEN)
    facts = json.loads(restore("psf widefield:na=fit --from in.tif --json").stdout)
    assert facts["fitted_na"] == pytest.approx(na, rel=0.06)


def test_auto_tries_a_lower_na_if_the_given_one_leaves_dark_rims(restore, log_of):
    write_ome_tiff(specimen(na=0.95, shape=(14, 32, 32), photons=30000), GREEN)
    explicit = "--noise-model poisson --background auto --penalty root-hessian"
    assert "na=fit" in restore(f"nncgm in.tif --psf widefield {explicit} -o a.tif").stderr
    restore("auto in.tif --psf widefield:na=1.4 -o out.tif")
    assert float(log_of("out.tif")["psf"].removeprefix("widefield:na=")) < 1.15


def test_a_slice_that_was_never_recorded_is_left_out_and_named(restore, log_of):
    kept = np.arange(8) != 4  # all but the fifth slice
    results = []
    for counts in (specimen(), specimen() * np.uint16(kept)[:, None, None]):
        write_ome_tiff(counts, GREEN)
        restore(f"auto in.tif {SMALL_PSF} --dtype float32 -o out.tif")
        results.append(tifffile.imread("out.tif")[kept])
    complete, with_gap = results
    assert psnr(complete / complete.max(), with_gap / complete.max()) > 35
    assert "left out of the fit, and filled in: 5 of 8" in str(log_of("out.tif")["warnings"])
    assert "--mask auto" in restore(f"nncgm in.tif {SMALL_PSF} --weight 1e-4 --max-iter 1 -o plain.tif").stderr


@pytest.mark.parametrize("kind", ["imagej", "ome", "plain", "npy"])
def test_a_voxel_size_from_the_command_line_is_written_to_the_output(kind, restore):
    name = "in.npy" if kind == "npy" else "in.tif"
    tiff_options = {"imagej": True, "metadata": {"axes": "ZYX", "spacing": 9, "unit": "mm"}} if kind == "imagej" else {}
    np.save("in.npy", specimen())
    if kind == "ome":
        write_ome_tiff(specimen(), GREEN)
    else:
        tifffile.imwrite("in.tif", specimen(), **tiff_options)
    restore(
        f"nncgm {name} --psf gaussian:sigma=1,sigmaz=1 --voxel-size 0.3,0.2,0.125 --weight 1e-4 --max-iter 1 -o out.tif"
    )
    with tifffile.TiffFile("out.tif") as file:
        if kind == "ome":
            pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
            assert [pixels[f"PhysicalSize{axis}"] for axis in "ZYX"] == [0.3, 0.2, 0.125]
        else:
            assert (file.imagej_metadata["spacing"], file.imagej_metadata["unit"]) == (0.3, "micron")
            assert (file.pages[0].resolution, file.series[0].axes) == ((8, 5), "ZYX")  # 1 / 0.125 and 1 / 0.2


def test_a_microscopes_psf_makes_the_scene_fluorescence_and_its_error_grows_with_oversampling(restore, log_of):
    np.save("in.npy", 3000 + np.float32(specimen(shape=(8, 48, 48))[4]))
    errors = []
    for size in (0.1, 0.025):
        restore(
            f"auto in.npy --psf widefield:na=1.4,wavelength=520,index=1.515 --voxel-size 1,{size},{size} -o out.npy"
        )
        assert log_of("out.npy")["auto"]["choices"][0]["value"] == "fluorescence"
        errors.append(log_of("out.npy")["psf_error"])
    # In a plane the error grows with the pixels along one side of the PSF, which are four times as many.
    assert errors[0] < 0.02
    assert errors[1] == pytest.approx(4 * errors[0], rel=0.15)


def test_a_channel_with_a_laser_but_no_emission_passes_through(restore, log_of):
    counts = np.array([specimen()] * 2)
    write_ome_tiff(counts, 'ExcitationWavelength="405"', GREEN)
    restore(f"auto in.tif {SMALL_PSF} --dtype float32 -o out.tif")
    np.testing.assert_array_equal(tifffile.imread("out.tif")[0], counts[0])
    assert "Channel 1 records no wavelength" in str(log_of("out.tif")["warnings"])


@pytest.mark.parametrize(("spec", "is_warned"), [("optics", True), ("confocal:pinhole=2", False), ("widefield", False)])
def test_an_assumed_pinhole_draws_a_warning_only_if_the_psf_uses_it(spec, is_warned, restore):
    write_ome_tiff(specimen(), CONFOCAL)
    warnings = json.loads(restore(f"psf {spec} --from in.tif --json").stdout)["warnings"]
    assert ("1 Airy unit is assumed" in str(warnings)) == is_warned


@pytest.mark.parametrize("grid", ["", "--psf-grid 2,1,1"])
def test_a_stack_towards_the_coverslip_is_blurred_as_the_mirror_image(grid, restore):
    blurred = {}
    for direction in (1, -1):
        write_ome_tiff(specimen()[::direction], GREEN)
        spec = f"{SMALL_PSF},sample-index=1.33,depth=4,direction={direction}"
        restore(f"degrade in.tif {spec} {grid} --noise 0 --dtype float32 -o out{direction}.tif")
        blurred[direction] = tifffile.imread(f"out{direction}.tif")
    np.testing.assert_allclose(blurred[-1][::-1], blurred[1], rtol=1e-4)


def test_a_lateral_psf_grid_for_optics_is_refused_in_plain_words(restore):
    write_ome_tiff(specimen(), GREEN)
    stderr = restore("psf widefield:size=9,planes=5 --from in.tif --psf-grid 2,2", code=2).stderr
    assert "Optics vary only along" in stderr
    assert "ChannelOptics" not in stderr
