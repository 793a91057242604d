"""Run the manual's commands as they are written, and check what it says of their results against the true scenes."""

import csv
import json
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage

from restore_cli import __version__
from sample_images import showcase
from sample_images.draw import MARGIN
from tests.conftest import words_of

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *(ROOT / "docs").rglob("*.md")]


@pytest.fixture
def follow(restore):
    """Provide `follow(page)`, which runs a page's commands beside a copy of the samples, and returns their output."""
    shutil.copytree(ROOT / "sample_images", "sample_images")

    def run(page, pattern=".+"):
        printed = ""
        text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        for program, line in re.findall(rf"^    (restore|python -c) ({pattern})$", text, re.MULTILINE):
            if program == "restore":
                printed += restore(line).output
            else:
                exec(words_of(line)[0], {})
        assert "has failed" not in printed
        return printed

    return run


def pixels(path):
    return np.asarray(Image.open(path)) / 255


def aligned_psnr(path, sharp_path):
    """Score an image at its best shift by half pixels, since a blind estimate cannot know where the PSF's origin is."""
    image, sharp = (np.asarray(Image.open(name).convert("L")) / 255 for name in (path, sharp_path))
    # From -1.5 to 1.5 pixels along each axis.
    shifts = (np.array(index) / 2 - 1.5 for index in np.ndindex(7, 7))
    errors = (np.mean((ndimage.shift(image, shift) - sharp)[8:-8, 8:-8] ** 2) for shift in shifts)
    return -10 * np.log10(min(errors))


def correlation(image, truth):
    return np.corrcoef(image.ravel(), truth.ravel())[0, 1]


def test_the_photographers_tutorial(follow, log_of):
    follow("tutorials/photographer.md")
    blurred, restored, smoother, linear = (
        aligned_psnr(name, "sample_images/photo-sharp.png")
        for name in ("sample_images/photo.jpg", "photo.png", "smoother.png", "linear.png")
    )
    assert min(restored, smoother) > blurred + 3
    assert linear > restored + 1
    assert log_of("photo.png")["review"]["verdict"] == "improved"
    assert log_of("smoother.png")["solves"][0]["weight"] == pytest.approx(
        2 * log_of("photo.png")["solves"][0]["weight"]
    )

    # The clock has no sharp original. But it is round, and the motion has left the top and bottom of its rim sharp.
    # So the restored clock should be as wide as the blurred one is tall, and its sides nearly as steep as that rim.
    smooth, sharp = (ndimage.gaussian_filter(pixels(name), 1) for name in ("clock.png", "clock-sharp.png"))
    down = np.diff(smooth[:, 210])  # column 210 and row 150 cross the clock
    across = np.diff(sharp[150])
    assert across.argmin() - across.argmax() == pytest.approx(down.argmin() - down.argmax(), rel=0.05)
    assert np.ptp(np.diff(smooth[150])) < 0.3 * np.ptp(down)
    assert np.ptp(across) > 0.7 * np.ptp(down)
    assert [log_of(name)["review"]["verdict"] for name in ("clock-auto.png", "clock-sharp.png")] == ["doubtful"] * 2
    assert re.search(r"motion:3[567]", json.dumps(log_of("clock-auto.png")))


def test_the_astronomers_tutorial(follow):
    printed = follow("tutorials/astronomer.md")
    widths = [float(width) for width in re.findall(r"stars, ([\d.]+) x", printed)]
    assert widths[1:3] == pytest.approx([5.1, 2.7], abs=0.15)

    scene = showcase.sky_scene(np.random.default_rng(1)) / showcase.SKY_GAIN
    blurred, restored, starless = (
        fits.getdata(name) - showcase.SKY_LEVEL / showcase.SKY_GAIN
        for name in ("sample_images/sky.fits", "sky.fits", "starless.fits")
    )
    # The true scene at the sharpness that the restoration aims for.
    at_target = ndimage.gaussian_filter(scene, 1)[MARGIN:-MARGIN, MARGIN:-MARGIN]
    assert np.std(restored - at_target) < 0.25 * np.std(blurred - at_target)
    assert restored.sum() == pytest.approx(at_target.sum(), rel=0.02)

    with Path("stars.csv").open(encoding="utf-8") as file:
        fluxes = [float(star["flux"]) for star in csv.DictReader(file)]
    assert sum(fluxes) == pytest.approx(np.sum(restored - starless), rel=0.03)
    below_cluster = np.s_[130:, :-4]  # without a star that lies just beyond the right edge
    assert starless[below_cluster].max() < 0.1 * restored[below_cluster].max()


def test_the_microscopists_tutorial(follow, log_of):
    follow("tutorials/microscopist.md")
    truth = showcase.specimen()
    assert correlation(tifffile.imread("sample_images/stack.ome.tif"), truth) < 0.8
    for name in ("stack.ome.tif", "typed.ome.tif"):
        assert correlation(tifffile.imread(name), truth) > 0.9
        assert log_of(name)["flux_ratio"] == pytest.approx([1.5], abs=0.1)


def test_the_forensic_analysts_tutorial(follow, psnr, log_of):
    printed = follow("tutorials/forensic-analyst.md")
    length, angle = re.search(r"motion:([\d.]+),angle=([\d.]+)", printed).groups()
    assert (float(length), float(angle)) == pytest.approx((21, 20), abs=0.7)
    for name in ("first.png", "plate.png"):
        assert psnr(pixels(name), pixels("sample_images/plate-sharp.png")) > 29
    assert log_of("plate.png")["solves"][0]["certified"]


def test_the_researchers_tutorial(follow, psnr, log_of):
    follow("tutorials/researcher.md")
    sharp = pixels("sample_images/chart-sharp.png")
    default, published = (psnr(pixels(name), sharp) for name in ("default.tif", "published.tif"))
    assert (default, published) == pytest.approx((24, 24), abs=0.3)

    warm, cold = (log_of(name)["solves"][0] for name in ("default.tif", "published.tif"))
    assert (warm["smoothing"], warm["tol"]) == (cold["smoothing"], cold["tol"])
    assert (warm["objective"], cold["objective"]) == pytest.approx((4.046, 4.046), abs=0.001)
    warm_steps, cold_steps = (solve["iterations"][-1]["iteration"] for solve in (warm, cold))
    assert warm_steps < cold_steps
    warm_inner, cold_inner = (sum(step["inner_iterations"] for step in solve["iterations"]) for solve in (warm, cold))
    assert warm_inner < cold_inner
    assert warm["warm_start_iterations"] + warm_inner == pytest.approx(cold_inner, rel=0.3)

    assert psnr(pixels("absolute.png"), sharp) > psnr(pixels("squares.png"), sharp) + 7


def test_the_walk_through_makes_the_boats_name_legible(follow, psnr):
    follow("steering.md", r"\w+ sample_images.+")
    assert "disk:5" in Path("sizes.html").read_text(encoding="utf-8")
    boats_name = np.s_[190:240, 100:210]
    names = "sample_images/harbour-sharp.png", "sample_images/harbour-blurred.png", "boat.png", "harbour.png"
    sharp, *others = (pixels(name)[boats_name] for name in names)
    blurred, gentle, whole = (psnr(image, sharp) for image in others)
    assert blurred + 5 < gentle < whole


def test_the_readme_shows_what_the_program_prints(restore):
    shutil.copytree(ROOT / "sample_images", "sample_images")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    command, shown = re.search(r"```console\n\$ restore (.+?)\n(.+?)```", readme, re.DOTALL).groups()

    def words_without_numbers(text):
        if os.name == "nt":  # Windows writes a path with backslashes, and the printed command then quotes it
            text = text.replace("\\", "/").replace('"', "")
        return re.sub(r"[\d.]+", "", text).split()

    assert words_without_numbers(restore(command).stderr) == words_without_numbers(shown)


def anchor_of(heading):
    """Make a heading's anchor as GitHub does, without punctuation."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_page_and_a_heading(page):
    for link in re.findall(r"\]\((?!https://)(.+?)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.is_file(), link
        if anchor:
            headings = re.findall(r"^#+ (.+)$", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in map(anchor_of, headings), link


@pytest.mark.parametrize("page", ["CONTRIBUTING.md", "docs/architecture.md"])
def test_every_source_file_that_a_maintainer_is_sent_to_exists(page):
    existing = [path.as_posix() for folder in ("restore_cli", "tests") for path in (ROOT / folder).rglob("*.[ph]*")]
    for name in re.findall(r"`([\w/]+\.(?:py|h))`", (ROOT / page).read_text(encoding="utf-8")):
        assert (ROOT / name).exists() or any(path.endswith(f"/{name}") for path in existing), name


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
