"""The choices that `auto` makes for each kind of image, and the command that it prints."""

import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage, signal

import restore_cli
from restore_cli.data.units import Units
from restore_cli.stages.psf.blind import search
from restore_cli.stages.psf.blind.ranking import Candidate
from restore_cli.stages.psf.blind.shapes import Shape
from tests.reference import expose, gaussian, moffat, photograph, psnr, shake, shoot, star_field

PSF = gaussian(1.5, 11)
SEEING = moffat(fwhm=4, size=21)
# A blurred, noisy photograph, and its sharp original.
PHOTO, TRUTH = shoot(photograph(side=110), PSF, noise=0.01)


def choices_of(result):
    """Return auto's choices as {topic: value}. Each is a line of the form "topic: value, as reason"."""
    return dict(choice.partition(", as")[0].split(": ") for choice in result.choices)


def test_a_photograph_is_refined():
    result = restore_cli.auto(PHOTO, PSF)
    assert choices_of(result).items() >= {"scene": "photo", "method": "nncgm", "refine": "yes", "mask": "none"}.items()
    assert psnr(result.image, TRUTH) > psnr(restore_cli.restore(PHOTO, PSF).image, TRUTH)


def test_salt_and_pepper_noise_selects_the_lad_method():
    draw = np.random.default_rng(0).random(PHOTO.shape)
    noisy = np.where(draw < 0.2, draw < 0.1, PHOTO)  # 10% of the pixels become 1, and 10% become 0
    result = restore_cli.auto(noisy, PSF)
    assert choices_of(result).items() >= {"method": "lad", "mask": "none"}.items()
    assert psnr(result.image, TRUTH) > psnr(PHOTO, TRUTH) + 1


def test_a_star_field_needs_no_psf():
    counts, truth = expose(star_field(side=170, count=22), SEEING, sky=200)
    result = restore_cli.auto(counts)
    assert (
        choices_of(result).items() >= {"scene": "sky", "PSF": "stars", "noise": "poisson", "background": "auto"}.items()
    )

    sky = truth.min()
    assert psnr(result.image, truth) > psnr(counts, truth) + 7
    assert np.sum(result.image - sky) == pytest.approx(np.sum(truth - sky), rel=0.05)
    noise = np.sqrt(200 + 4**2) / 2  # the sky's photon noise and the read noise of 4, over `expose`'s gain of 2
    assert ndimage.uniform_filter(result.image, 3).min() > sky - 2 * noise  # no star has a dark ring


def test_points_among_other_peaks_count_as_stars_only_if_no_psf_is_given(monkeypatch):
    """If a PSF is given, point sources that are only a minority of the peaks are taken for a cell's vesicles.

    A crowded star field still counts as a sky, because most of its peaks are point sources.
    """
    counts = expose(star_field(side=170, count=22), SEEING, sky=200)[0]
    crowded = expose(star_field(side=170, count=250), SEEING, sky=200)[0]
    assert choices_of(restore_cli.auto(crowded, SEEING))["scene"] == "sky"
    # A star field needs this share of its peaks to be points. No image can reach a share of 2.
    monkeypatch.setattr("restore_cli.pipeline.auto.traits._STAR_SHARE", 2)
    assert [choices_of(restore_cli.auto(counts, psf))["scene"] for psf in (None, SEEING)] == ["sky", "fluorescence"]


def test_a_last_axis_of_three_is_taken_for_colours():
    colours = np.stack([PHOTO[:48, :48] * share for share in (1, 0.8, 0.5)], axis=-1)
    assert np.array_equal(restore_cli.auto(colours, PSF).image, restore_cli.auto(colours, PSF, channel_axis=-1).image)


def test_a_path_in_place_of_an_array_is_refused():
    with pytest.raises(restore_cli.DataError, match="not a path"):
        restore_cli.auto("photo.jpg")


def test_a_missing_command_or_output_flag_gets_a_hint(restore):
    np.save("in.npy", PHOTO[:32, :32])
    assert "restore auto IMAGE" in restore("in.npy", code=2).stderr
    assert "put -o before it" in restore("auto in.npy out.npy --psf gaussian:1.5 --no-refine", code=1).stderr


def test_fibres_are_fluorescence():
    rows, cols = np.indices((130, 130))
    fibres = sum(np.exp(-((rows - top - 12 * np.sin(cols / 15)) ** 2) / 2) for top in (30, 70, 100))
    assert choices_of(restore_cli.auto(expose(2000 * fibres, PSF, sky=10)[0], PSF))["scene"] == "fluorescence"


@pytest.mark.parametrize("gamma", ["linear", "srgb"])
def test_the_gamma_under_which_the_blur_acted_is_detected(gamma):
    units = Units(255.0, gamma)
    psf = shake()
    linear = units.from_stored(255 * photograph(150))
    blurred = units.to_stored(shoot(linear, psf, noise=0)[0])
    stored = np.uint8(np.rint(blurred + np.random.default_rng(0).normal(0, 1, blurred.shape)).clip(0, 255))
    assert choices_of(restore_cli.auto(stored, psf))["gamma"] == gamma


@pytest.mark.parametrize("sigma", [1.05, 1.6])
@pytest.mark.parametrize("gamma", ["linear", "srgb"])
def test_the_gamma_is_detected_although_a_blind_gaussian_has_the_wrong_width(gamma, sigma, monkeypatch):
    """The true sigma is 1.3, and the blind search is made to return `sigma`."""
    estimate = search.psf_of(Candidate.of(Shape("gaussian", sigma)))
    monkeypatch.setattr(search, "estimate_blur", lambda *_, **__: estimate)
    rows, columns = np.indices((600, 600))
    is_wavy_line = (rows + 40 * np.sin(columns / 50)) % 110 < 14
    is_slanted_line = (columns + 0.4 * rows) % 170 < 14
    scene = np.where(is_wavy_line | is_slanted_line, 35.0, 225.0)
    units = Units(255.0, gamma)
    linear = units.from_stored(scene).reshape(150, 4, 150, 4).mean(axis=(1, 3))  # binned 4 x 4
    blurred = units.to_stored(ndimage.gaussian_filter(linear, 1.3))
    stored = np.uint8(np.rint(blurred + np.random.default_rng(0).normal(0, 0.7, blurred.shape)))
    assert choices_of(restore_cli.auto(stored))["gamma"] == gamma


def test_the_printed_command_gives_the_same_image(restore, log_of, monkeypatch):
    # On Windows, the `restore` fixture can read the quotes of cmd.exe but not those of PowerShell.
    monkeypatch.setattr("restore_cli.cli.quoting._was_started_from_cmd", lambda: True)
    spotted = np.uint8(200 * PHOTO.clip(0, 1))
    spotted[10::20, 70::9] = 255  # hot pixels
    name = "it's $(a) [photo].png"
    Image.fromarray(spotted).save(name)
    stderr = restore(f"auto {shlex.quote(name)} --psf gaussian:1.5 --boundary reflect -o out.png").stderr
    first = Path("out.png").read_bytes()
    assert {"--mask", "--refine", "reflect"} <= set(log_of("out.png")["auto"]["arguments"])
    [command] = [line.strip() for line in stderr.splitlines() if line.strip().startswith("restore ")]
    restore(command.removeprefix("restore "))
    assert "auto" not in log_of("out.png")
    assert Path("out.png").read_bytes() == first


@pytest.mark.parametrize("psf", ["", "--psf blind"])
def test_the_printed_command_repeats_a_night_scene(psf, restore, log_of):
    night = 0.25 * photograph(130) ** 2
    night[[30, 70, 100], [90, 40, 85]] = 150  # three lamps, far brighter than white
    blurred = shoot(night, shake(), noise=0.003)[0]
    Image.fromarray(np.uint8(255 * blurred.clip(0, 1))).save("in.png")
    restore(f"auto in.png {psf} --no-refine -o auto.png")
    arguments = log_of("auto.png")["auto"]["arguments"]
    assert "--saturation" in arguments
    restore(f"{shlex.join(arguments)} in.png -o again.png")
    assert np.array_equal(Image.open("auto.png"), Image.open("again.png"))


def test_the_users_options_override_the_automatic_choices(restore, log_of):
    np.save("in.npy", PHOTO)
    restore("auto in.npy --psf gaussian:1.5 --no-refine --weight 0.01 --penalty hessian --background 0.01 -o out.npy")
    restore(
        "nncgm in.npy --psf gaussian:1.5 --weight 0.01 --penalty hessian --background 0.01 -o plain.npy "
        "--algorithm first-order"
    )
    assert np.array_equal(np.load("out.npy"), np.load("plain.npy"))
    restore("auto in.npy --psf gaussian:1.5 --scene fluorescence --gain 1e4 -o out.npy")
    assert log_of("out.npy")["settings"].items() >= {"penalty": "root-hessian", "noise_model": "poisson"}.items()


def test_a_stack_takes_its_optics_from_the_file_or_says_what_to_give(restore, log_of):
    spots = np.zeros((13, 32, 32))
    spots[6, 10, 12] = 2e5
    spots[5, 22, 19] = 1e5
    spots = ndimage.gaussian_filter(spots, (0.5, 1, 1))
    restore("psf widefield:na=1.2,wavelength=520,index=1.33 --voxel-size 0.3,0.1,0.1 -o psf.npy")
    blurred = signal.fftconvolve(spots, np.load("psf.npy"), "same").clip(0)
    counts = np.uint16(np.random.default_rng(0).poisson(blurred + 20))
    sizes = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.3}
    tifffile.imwrite("in.ome.tif", counts, metadata=sizes | {"Channel": {"EmissionWavelength": 520}})
    assert "--psf widefield:na=NA,index=INDEX, with" in restore("auto in.ome.tif", code=1).stderr

    # Add the objective's NA and the immersion's refractive index to the file.
    objective = '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.2"/></Instrument>'
    xml = tifffile.tiffcomment("in.ome.tif").replace("<Image ", objective + "<Image ")
    tifffile.tiffcomment(
        "in.ome.tif",
        xml.replace("<Pixels ", '<ObjectiveSettings ID="Objective:0" RefractiveIndex="1.33"/><Pixels ').encode(),
    )
    restore("auto in.ome.tif -o out.ome.tif")
    assert log_of("out.ome.tif")["auto"]["arguments"][:3] == ["nncgm", "--psf", "widefield:na=fit"]
    # Subtract the estimated background, about 20.25. With the true 20, the remainder would look like 5% of haze.
    [background] = log_of("out.ome.tif")["background_levels"]
    assert background == pytest.approx(20, abs=0.5)
    restored = tifffile.imread("out.ome.tif") - background
    is_spot = spots > 0.01 * spots.max()
    assert blurred[is_spot].sum() < 0.4 * blurred.sum()
    assert restored[is_spot].sum() > 0.9 * restored.sum()  # the haze has gone back into the spots
    assert restored[:, :16].sum() / restored[:, 16:].sum() == pytest.approx(2, rel=0.1)  # the spots' flux ratio


def test_planes_that_may_be_a_stack_draw_a_warning(restore):
    tifffile.imwrite("in.tif", np.float32([PHOTO[:48, :48]] * 2), metadata=None)
    assert "If it is a z-stack" in restore("auto in.tif -o out.tif").stderr
    assert "If it is a z-stack" not in restore("auto in.tif --scene photo -o out.tif").stderr


def test_a_batch_can_share_its_choices_and_be_resumed(restore, log_of):
    Path("in").mkdir()
    draw = np.random.default_rng(0).random((48, 48))
    for number in range(3):
        crop = PHOTO[20:68, 15 * number : 15 * number + 48]
        if number == 1:
            crop = np.where(draw < 0.1, draw < 0.05, crop)  # salt-and-pepper noise in 10% of the pixels
        np.save(f"in/{number}.npy", crop)
    restore("auto in --psf gaussian:1.5 -o own/")
    assert [log_of(f"own/{number}.npy")["method"] for number in range(3)] == ["nncgm", "lad", "nncgm"]
    assert "3 already finished" in restore("auto in --psf gaussian:1.5 -o own/ --resume").stderr
    restore("auto in --psf gaussian:1.5 -o shared/ --shared-weight")
    first, *others = (log_of(f"shared/{number}.npy")["auto"]["arguments"] for number in range(3))
    assert others == [first] * 2
    assert first[0] == "nncgm"
    assert "--weight" in first
