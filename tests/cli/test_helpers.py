"""The subcommands `psf`, `degrade`, `compare` and `plot`."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

SAMPLES = Path(__file__).parents[2] / "sample_images"


@pytest.mark.parametrize("name", ["psf.npy", "psf.png", "psf.tif"])
def test_a_saved_psf_blurs_like_its_specification(name, restore, photograph):
    np.save("sharp.npy", photograph()[1])
    assert "size" in restore(f"psf motion:length=9,angle=30 -o {name}").stdout
    restore("degrade sharp.npy --psf motion:length=9,angle=30 -o named.npy")
    restore(f"degrade sharp.npy --psf {name} -o saved.npy")
    np.testing.assert_allclose(np.load("saved.npy"), np.load("named.npy"), atol=1e-4)


def test_a_preview_is_large_and_bright(restore):
    facts = json.loads(restore("psf disk:2 --preview big.png --json").stdout)
    preview = np.asarray(Image.open("big.png"))
    assert facts["warnings"] == []
    assert min(preview.shape) > 300
    assert preview.max() == 255


@pytest.mark.parametrize(("boundary", "mode"), [("free", "nearest"), ("periodic", "wrap"), ("zero", "constant")])
def test_degrade_convolves(boundary, mode, restore, photograph):
    sharp = photograph()[1]
    psf = np.array([[1, 2, 0], [1, 8, 3], [0, 1, 0]]) / 16
    np.save("sharp.npy", sharp)
    np.save("psf.npy", psf)
    restore(f"degrade sharp.npy --psf psf.npy --boundary {boundary} -o out.npy")
    np.testing.assert_allclose(np.load("out.npy"), ndimage.convolve(sharp, psf, mode=mode), atol=1e-12)


@pytest.mark.parametrize(
    ("noise", "fraction_changed", "deviation"),
    [
        ("--noise 0.1", 1, 0.1),
        ("--noise 0.1 --noise-share 0.25", 0.25, 0.05),
        ("--impulse 0.16", 0.16, 0.2),  # 0.5 sqrt(0.16)
        ("--poisson 201", 1, 0.05),  # sqrt(0.5 / 201); with an odd number, no pixel stays at exactly 0.5
    ],
)
def test_degrade_adds_the_noise_asked_for_and_a_seed_reproduces_it(noise, fraction_changed, deviation, restore):
    np.save("grey.npy", np.full((200, 200), 0.5))
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        restore(f"degrade grey.npy --psf identity {noise} --seed {seed} -o {name}.npy")
    first, again, other = (np.load(f"{name}.npy") for name in "abc")
    assert (np.mean(first != 0.5), first.std()) == pytest.approx((fraction_changed, deviation), rel=0.05)
    assert (first == again).all()
    assert (first != other).any()


@pytest.mark.parametrize(
    "options", ["--noise -1", "--impulse 2", "--poisson 1e300", "--noise-share 0.5", "--seed -1", "-o a.npy"]
)
def test_degrade_refuses_nonsense(options, restore):
    np.save("a.npy", np.ones((8, 8)))
    assert restore(f"degrade a.npy --psf identity -o b.npy {options}", 2).stderr.startswith("error: ")
    assert not Path("b.npy").exists()


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("stored", [np.uint8(110), np.uint16(110 * 257), np.float32(110), np.float32(110 / 255)])
def test_compare_brings_pixel_types_to_one_scale(stored, reverse, restore):
    np.save("a.npy", np.full((16, 16), stored))
    np.save("b.npy", np.full((16, 16), np.uint8(100)))
    scores = json.loads(restore(f"compare {'b.npy a.npy' if reverse else 'a.npy b.npy'} --json").stdout)
    # The images differ by 110 - 100 = 10 levels, and 255 / 10 = 25.5.
    assert scores["psnr"] == pytest.approx(20 * np.log10(25.5), abs=1e-3)


def test_compare_fails_below_min_psnr_and_continues_past_a_bad_file(restore, photograph):
    blurred, sharp = photograph()
    np.save("blurred.npy", blurred)
    np.save("sharp.npy", sharp)
    np.save("small.npy", photograph(20)[0])
    assert "inf" in restore("compare sharp.npy --reference sharp.npy --min-psnr 60").stdout
    result = restore("compare small.npy blurred.npy --reference sharp.npy --min-psnr 60", 1)
    assert "blurred.npy" in result.stdout
    assert "They must match" in result.stderr
    assert "below --min-psnr" in result.stderr


def test_plot_draws_every_run(restore, photograph):
    np.save("in.npy", photograph()[0])
    # Matplotlib would take the dollar signs in these file names for mathematics.
    for name in ("fsip", "none"):
        restore(f"nncgm in.npy --psf box:3 --weight 1e-3 --no-warm-start --preconditioner {name} -o '$_{name}$.npy'")
    restore("plot '$_fsip$.npy.json' '$_none$.npy.json' --against seconds -o curves.svg")
    assert all(f"active-set, {name}" in Path("curves.svg").read_text() for name in ("fsip", "none"))


@pytest.mark.parametrize(
    "text", ["", "[]", '{"schema": 1, "solves": 3}', '{"schema": 1, "solves": [{"iterations": []}]}']
)
def test_plot_refuses_what_it_cannot_draw(text, restore):
    Path("log.json").write_text(text)
    assert "log.json" in restore("plot log.json -o curves.png", 1).stderr


@pytest.mark.parametrize(
    ("scene", "method"), [("plate", "nncgm"), ("spacecraft", "nncgm"), ("chart", "lad"), ("harbour", "nncgm")]
)
def test_the_samples_get_sharper(scene, method, restore):
    blurred, psf, sharp = (SAMPLES / f"{scene}-{kind}.png" for kind in ("blurred", "psf", "sharp"))
    scores = json.loads(restore(f"{method} '{blurred}' --psf '{psf}' --reference '{sharp}' -o out.png --json").stdout)
    assert scores["psnr"] > scores["input_psnr"] + 5
    assert "PSF" not in str(scores["warnings"])
