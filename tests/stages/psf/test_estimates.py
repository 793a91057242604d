"""PSFs that are estimated from an image, by its edges, stars or beads, match the true ones."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage, signal

import restore_cli
from restore_cli import DataError, estimate_psf
from restore_cli.model.psf import parse_spec
from restore_cli.model.psf.figures import length_of
from restore_cli.stages.psf.blind.criterion import Criterion
from restore_cli.stages.psf.blind.pyramid import GreyPyramid
from tests.reference import expose, gaussian, moffat, photograph, psnr, shake, shoot, star_field

SEEING = moffat(4, 25, stretch=1.3)


def similarity(found, true):
    """Return the normalised cross-correlation of two kernels at their best shift. 1 is a match."""
    return signal.correlate(found, true).max() / np.linalg.norm(found) / np.linalg.norm(true)


def test_camera_shake_is_found_without_its_size():
    psf = shake(seed=1, reach=7)
    assert similarity(estimate_psf(shoot(photograph(220), psf, 0.004)[0]), psf) > 0.85


def arc(radius, turn):
    """Return a PSF along a circular arc of `turn` radians. The motion starts slowly, so one end is brighter."""
    angles = turn * np.linspace(0, 1, 600) ** 1.6
    path = radius * np.array([np.sin(angles), np.cos(angles)])
    path -= path.mean(axis=1, keepdims=True)
    trail = ndimage.gaussian_filter(np.histogram2d(*path, 61, [[-30.5, 30.5]] * 2)[0], 0.6)
    return trail / trail.sum()


def test_a_long_arc_is_found_beyond_its_bright_end():
    psf = arc(radius=26, turn=1.6)
    found = estimate_psf(shoot(photograph(360, "astronaut"), psf, 0.004)[0])
    assert similarity(found, psf) > 0.8
    assert length_of(found) == pytest.approx(length_of(psf), rel=0.2)


def test_the_true_kernel_has_more_evidence_than_wrong_ones():
    psf = arc(radius=12, turn=2.0)[15:-15, 15:-15]
    criterion = Criterion(GreyPyramid(shoot(photograph(260, "astronaut"), psf, 0.004)[0]))
    bright_part = psf * (psf > 0.4 * psf.max())
    no_blur = np.ones((1, 1))
    others = bright_part, np.flip(psf), no_blur
    assert criterion.evidence(psf) > 0.02 + max(map(criterion.evidence, others))


def test_the_lines_of_a_nearly_sharp_scene_are_not_taken_for_shake():
    lines = np.ones((240, 240))
    for row, slope in np.random.default_rng(0).uniform((0, -1), (240, 1), (25, 2)):
        rows_from_line = np.subtract.outer(np.arange(240) - row, slope * np.arange(240))
        lines[np.abs(rows_from_line) < 1.2] = 0.2
    assert length_of(estimate_psf(shoot(lines, gaussian(0.9, 7), 0.004)[0])) < 5


@pytest.mark.parametrize(
    ("spec", "values"), [("disk:4.3", [4.3]), ("motion:13,angle=35", [13, 35]), ("gaussian:2", [2])]
)
def test_a_parametric_blur_is_reported_as_a_psf_specification(spec, values, restore):
    psf = parse_spec(spec)
    np.save("in.npy", shoot(photograph(200, "astronaut"), psf / psf.sum(), 0.005)[0])
    found = json.loads(restore("psf blind --from in.npy --json").stdout)["spec"]
    name, _, rest = found.partition(":")
    assert name == spec.partition(":")[0]
    assert [float(item.rpartition("=")[2]) for item in rest.split(",")] == pytest.approx(values, rel=0.08)


def test_a_sharp_image_is_left_alone():
    result = restore_cli.restore(photograph(160), "blind")
    assert "sharp" in result.warnings[0]
    assert psnr(result.image, photograph(160)) > 60


def test_a_size_that_cuts_the_blur_off_draws_a_warning():
    with pytest.warns(UserWarning, match="blind:size="):
        assert max(estimate_psf(shoot(photograph(200), shake(seed=1, reach=7), 0.004)[0], size=9).shape) <= 17


@pytest.mark.parametrize(("source", "word"), [("blind", "blank"), ("stars", "stars"), ("beads", "beads")])
def test_a_blank_image_is_refused(source, word):
    with pytest.raises(DataError, match=word):
        estimate_psf(np.ones((64, 64)), source)


def test_stars_give_the_psf_despite_a_galaxy_cosmic_rays_and_saturation():
    rows, cols = np.indices((260, 260))
    galaxy = 3000 * np.exp(-np.hypot(rows - 60, cols - 200) / 5)
    counts = expose(star_field(260, 50) + galaxy, SEEING, sky=200)[0].clip(max=4000)
    counts[tuple(np.random.default_rng(1).integers(0, len(counts), (2, 40)))] = 2500  # cosmic rays
    found = estimate_psf(counts, "stars", size=25)
    true = ndimage.gaussian_filter(SEEING, 0.8)  # the stars of `star_field` have a sigma of 0.8 before the blur
    assert np.linalg.norm(found - true) < 0.05 * np.linalg.norm(true)


def test_beads_give_a_volume_and_a_clump_is_left_out(restore):
    isolated = [(10.3, 20, 20.5), (12, 20.4, 60), (11.5, 60, 20), (9, 60.2, 61), (13, 40, 85)]
    clump = [(11, 85, 40), (11, 87, 43)]
    z, y, x = np.indices((24, 104, 104))
    photons = sum(
        900 * np.exp(-(((z - z0) / 2) ** 2 + ((y - y0) / 1.4) ** 2 + ((x - x0) / 1.4) ** 2) / 2)
        for z0, y0, x0 in isolated + clump
    )
    tifffile.imwrite("in.tif", np.uint16(np.random.default_rng(0).poisson(photons + 20)), metadata={"axes": "ZYX"})
    facts = json.loads(restore("psf beads --from in.tif -o psf.tif --json").stdout)
    assert facts["sources"] == 5
    assert facts["fwhm"] == pytest.approx([4.71, 3.3, 3.3], rel=0.06)  # 2.355 times the sigmas
    assert facts["peak"] == facts["origin"]


def test_each_file_of_a_batch_gets_an_estimate_that_is_saved_and_never_taken_for_an_input(restore, log_of):
    Path("night").mkdir()
    for name, fwhm in (("a", 3), ("b", 5)):
        np.save(f"night/{name}.npy", expose(star_field(170, 22), moffat(fwhm, 21), 200)[0])
    line = "nncgm night --psf stars --weight 1 --max-iter 1 --json --resume"
    restore(line)
    narrow, wide = (log_of(f"night/{name}.restored.npy")["psf_estimate"] for name in "ab")
    assert narrow["fwhm"][0] < 0.8 * wide["fwhm"][0]
    assert [json.loads(row)["status"] for row in restore(line).stdout.splitlines()] == ["skipped"] * 2
    # The saved PSF repeats the result. Its error must be passed on too, since that of a given PSF defaults to zero.
    error = log_of("night/a.restored.npy")["psf_error"]
    restore(f"nncgm night/a.npy --psf {narrow['file']} --psf-error {error} --weight 1 --max-iter 1 -o again.npy")
    np.testing.assert_allclose(np.load("again.npy"), np.load("night/a.restored.npy"), rtol=1e-4)
