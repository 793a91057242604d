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
def test_a_huge_no_data_value_is_treated_like_nan(dtype, fill):
    with_fill = star_field().astype(dtype)
    with_nan = with_fill.copy()
    for image, value in ((with_fill, fill), (with_nan, np.nan)):
        image[3, 3] = image[:, -6:] = value
    result, expected = (restore_cli.auto(image, scene="sky") for image in (with_fill, with_nan))
    assert np.array_equal(result.image, expected.image, equal_nan=True)
    assert any("no data" in warning for warning in result.warnings)


@pytest.mark.parametrize(("dtype", "unit"), [("f4", 2.0**100), ("f4", 2.0**-120), ("f8", 2.0**150), ("f8", 2.0**-200)])
def test_a_sky_in_extreme_units_gives_the_same_result(dtype, unit):
    """The units are powers of two. Any other factor rounds the data, which changes when the solve stops."""
    sky = star_field()
    usual, scaled = (restore_cli.auto((sky * scale).astype(dtype), scene="sky").image for scale in (1, unit))
    assert np.abs(scaled.astype(float) / unit - usual).max() < 1e-3 * usual.max()


def test_values_too_large_to_square_are_refused_with_a_suggestion():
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
    np.save("in.npy", photograph()[0] - 0.6)  # negative values, which draw the advice
    restore(f"{line} in.npy --psf {PSF} -o out.npy")
    # Skip any warning that refers to the options of the command that auto prints, and not to those of auto itself.
    warnings = " ".join(text for text in log_of("out.npy")["warnings"] if "in the explicit command" not in text)
    assert advice in warnings
    assert ("--no-nonneg" in warnings) == (advice == "--no-nonneg")
    help_text = restore(f"{line.split()[0]} --help").stdout
    assert all(flag in help_text for flag in re.findall(r"--[a-z-]+", warnings))


@pytest.mark.parametrize("option", ["--refine", "--add-residual", "--weight 2x"])
def test_an_option_that_has_no_effect_on_a_sharp_image_draws_a_warning(option, restore):
    np.save("in.npy", data.camera()[100:300, 150:350])
    stderr = restore(f"auto in.npy {option} -o out.npy").stderr
    assert f"{option.split()[0]} has no effect" in stderr


@pytest.mark.parametrize("psf", [PSF, "widefield:na=1.2,wavelength=520,index=1.33 --voxel-size 1,0.1,0.1"])
def test_a_psf_grid_draws_a_warning_if_the_psf_cannot_vary(psf, restore, photograph):
    np.save("in.npy", photograph()[0])
    assert "--psf-grid auto has no effect" in restore(f"nncgm in.npy --psf {psf} --psf-grid auto -o out.npy").stderr


@pytest.mark.parametrize(
    "options",
    [
        {"psf": "stars", "point_sources": True, "method": Nncgm(algorithm="first-order", max_iter=1)},
        {"psf": "moffat:4,size=49", "background": "auto", "method": Nncgm(noise_model="poisson", max_iter=1)},
    ],
)
def test_every_stage_stays_within_the_memory_limit_or_says_how_much_it_needs(options, monkeypatch):
    sky = np.float32(star_field(side=400, count=500))
    restore_cli.restore(sky[:120, :120], **options)  # a warm-up, so that lazy imports do not count towards the peak
    limit = 30 * 10**6
    refusals = 0
    while True:  # raise the limit by as much as each refusal asks for
        monkeypatch.setattr("restore_cli.api.calls.usable_memory", lambda limit=limit: limit)
        tracemalloc.start()
        try:
            restore_cli.restore(sky, **options)
            break
        except DataError as error:
            extra_megabytes = int(re.search(r"Raise --memory by (\d+) MB", str(error))[1])
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < limit + 2 * sky.nbytes  # the result is the caller's, and lies outside the limit
        limit += extra_megabytes * 10**6
        refusals += 1
    assert 0 < refusals < 5


def test_auto_inspects_and_calibrates_an_image_once(monkeypatch):
    calls = []

    def record_calls(module, name):
        original = getattr(module, name)

        def recording(*args, **kwargs):
            calls.append(name)
            return original(*args, **kwargs)

        monkeypatch.setattr(module, name, recording)

    record_calls(preparing, "inspect_image")
    record_calls(preparing.calibration_stage, "calibrate")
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
def test_the_scene_and_psf_are_chosen_from_the_traits_alone(traits, scene, psf):
    chosen = policy.choose_scene_and_psf(Request(), traits)
    assert (chosen.scene, chosen.psf) == (scene, psf)


@pytest.mark.parametrize("kind", ["sky", "photograph"])
def test_one_python_call_repeats_what_auto_did(kind, photograph):
    if kind == "sky":
        image = star_field()
        given = {"scene": "sky"}
    else:
        image = np.dstack([photograph(64, shift)[0] for shift in (0, 1, 2)])
        given = {"psf": ndimage.gaussian_filter(np.pad([[1.0]], 6), 1.5), "mask": np.eye(64, dtype=bool)}
    chosen = restore_cli.auto(image, **given)
    assert np.array_equal(restore_cli.restore(image, **chosen.arguments).image, chosen.image)
