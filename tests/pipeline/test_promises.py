"""No option is ignored in silence, no advice names an option that would be refused, and odd values do no harm."""

import re
import tracemalloc

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import restore_cli
from restore_cli import DataError, Nncgm
from restore_cli.options.request import Request
from restore_cli.pipeline import preparing
from restore_cli.pipeline.auto import policy
from restore_cli.pipeline.auto.traits import Traits

PSF = "gaussian:1.5"


def star_field(side=120, count=30):
    random = np.random.default_rng(0)
    stars = np.zeros((side, side))
    stars[*random.integers(8, side - 8, (2, count))] = np.geomspace(2e4, 2e5, count)
    return random.poisson(ndimage.gaussian_filter(stars, 1.5) + 200).astype(float)


@pytest.mark.parametrize(("dtype", "fill"), [("f4", -3.4e38), ("f4", 9.97e36), ("f8", -1.79e308), ("f8", 1e20)])
def test_a_fill_value_is_treated_as_nan_is(dtype, fill):
    filled = star_field().astype(dtype)
    blank = filled.copy()
    for image, value in ((filled, fill), (blank, np.nan)):
        image[3, 3] = image[:, -6:] = value
    result, expected = (restore_cli.auto(image, scene="sky") for image in (filled, blank))
    assert np.array_equal(result.image, expected.image, equal_nan=True)
    assert any("no data" in warning for warning in result.warnings)


@pytest.mark.parametrize(("dtype", "unit"), [("f4", 2.0**100), ("f4", 2.0**-120), ("f8", 2.0**150), ("f8", 2.0**-200)])
def test_a_sky_in_odd_units_is_restored_alike(dtype, unit):
    """The units are powers of two, since other rounding moves the step at which the solve stops."""
    sky = star_field()
    usual, odd = (restore_cli.auto((sky * scale).astype(dtype), scene="sky").image for scale in (1, unit))
    assert np.abs(odd.astype(float) / unit - usual).max() < 1e-3 * usual.max()


def test_values_that_cannot_be_squared_are_refused_with_a_remedy():
    with pytest.raises(DataError, match="Rescale"):
        restore_cli.auto(star_field() * 1e290, scene="sky")


@pytest.mark.parametrize("width", [8, 200])
def test_a_result_that_is_softer_than_its_input_is_doubtful(width):
    assert restore_cli.restore(star_field(), PSF, target_fwhm=width).review["verdict"] == "doubtful"


def test_a_blank_result_is_doubtful():
    result = restore_cli.restore(star_field(), PSF, Nncgm(weight=1e7))
    assert result.image.std() < 0.1 * star_field().std()
    assert result.review["verdict"] == "doubtful"


@pytest.mark.parametrize(
    ("line", "advice"),
    [("auto --scene photo", "tv-saddle"), ("nncgm --penalty root-hessian", "tv-saddle"), ("nncgm", "--no-nonneg")],
)
def test_advice_names_only_options_that_would_be_accepted(line, advice, restore, photograph, log_of):
    np.save("in.npy", photograph()[0] - 0.6)
    restore(f"{line} in.npy --psf {PSF} -o out.npy")
    warnings = " ".join(text for text in log_of("out.npy")["warnings"] if "in the explicit command" not in text)
    assert advice in warnings
    assert ("--no-nonneg" in warnings) == (advice == "--no-nonneg")
    accepted = restore(f"{line.split()[0]} --help").stdout
    assert all(flag in accepted for flag in re.findall(r"--[a-z-]+", warnings))


@pytest.mark.parametrize("option", ["--refine", "--add-residual", "--weight 2x"])
def test_an_option_that_a_sharp_image_leaves_idle_is_named(option, restore):
    np.save("in.npy", data.camera()[100:300, 150:350])
    said = restore(f"auto in.npy {option} -o out.npy").stderr
    assert f"{option.split()[0]} has no effect" in said


@pytest.mark.parametrize("psf", [PSF, "widefield:na=1.2,wavelength=520,index=1.33 --voxel-size 1,0.1,0.1"])
def test_a_grid_that_cannot_vary_is_named(psf, restore, photograph):
    np.save("in.npy", photograph()[0])
    assert "--psf-grid auto has no effect" in restore(f"nncgm in.npy --psf {psf} --psf-grid auto -o out.npy").stderr


@pytest.mark.parametrize(
    "options",
    [
        {"psf": "stars", "point_sources": True, "method": Nncgm(algorithm="first-order", max_iter=1)},
        {"psf": "moffat:4,size=49", "background": "auto", "method": Nncgm(noise_model="poisson", max_iter=1)},
    ],
)
def test_every_stage_keeps_the_memory_or_says_how_much_it_needs(options, monkeypatch):
    sky = np.float32(star_field(400, 500))
    restore_cli.restore(sky[:120, :120], **options)  # so that no import is counted
    limit, refusals = 30 * 10**6, 0
    while True:
        monkeypatch.setattr("restore_cli.api.calls.usable_memory", lambda limit=limit: limit)
        tracemalloc.start()
        try:
            restore_cli.restore(sky, **options)
            break
        except DataError as error:
            more = int(re.search(r"Raise --memory by (\d+) MB", str(error))[1])
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < limit + 2 * sky.nbytes  # the result is the caller's, and lies outside the limit
        limit += more * 10**6
        refusals += 1
    assert 0 < refusals < 5


def test_auto_inspects_and_calibrates_an_image_once(monkeypatch):
    calls = []

    def counted(module, name):
        original = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, **named: calls.append(name) or original(*given, **named))

    counted(preparing, "inspect_image")
    counted(preparing.calibration_stage, "calibrate")
    restore_cli.auto(star_field(), scene="sky", weight_factor=2)
    assert calls == ["inspect_image", "calibrate"]


@pytest.mark.parametrize(
    ("traits", "scene", "psf"),
    [
        (Traits(), "photo", "blind"),
        (Traits(instrument="telescope", point_count=9), "sky", "stars"),
        (Traits(has_dark_background=True, point_count=9, is_mostly_points=True), "sky", "stars"),
    ],
)
def test_the_policy_needs_no_pixels(traits, scene, psf):
    chosen = policy.choose_scene_and_psf(Request(), traits)
    assert (chosen.scene, chosen.psf) == (scene, psf)


@pytest.mark.parametrize("kind", ["sky", "photograph"])
def test_one_python_call_repeats_what_auto_did(kind, photograph):
    image, given = star_field(), {"scene": "sky"}
    if kind == "photograph":
        image = np.dstack([photograph(64, shift)[0] for shift in (0, 1, 2)])
        given = {"psf": ndimage.gaussian_filter(np.pad([[1.0]], 6), 1.5), "mask": np.eye(64, dtype=bool)}
    chosen = restore_cli.auto(image, **given)
    assert np.array_equal(restore_cli.restore(image, **chosen.arguments).image, chosen.image)
