"""The commands of the worked pages, as they are written."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

ROOT = Path(__file__).parents[2]


@pytest.fixture
def samples(restore):
    """With the large ones cut down, so that they are quick."""
    folder = Path(shutil.copytree(ROOT / "sample_images", "sample_images"))
    Image.open(folder / "harbour-blurred.png").crop((90, 150, 190, 250)).save(folder / "harbour-blurred.png")
    stack = folder / "stack.ome.tif"
    xml, pixels = tifffile.tiffcomment(stack), tifffile.imread(stack)[8:16, 28:68, 12:52]
    for name, size in zip(("SizeZ", "SizeY", "SizeX", "PlaneCount"), (*pixels.shape, len(pixels)), strict=True):
        xml = re.sub(rf' {name}="\d+"', f' {name}="{size}"', xml)
    tifffile.imwrite(stack, pixels, description=xml.encode(), metadata=None)
    return folder


def steepest(path):
    read = {".fits": fits.getdata, ".tif": tifffile.imread}.get(path.suffix, lambda name: Image.open(name).convert("L"))
    return np.quantile(np.abs(np.diff(np.asarray(read(path), float))), 0.999)


@pytest.mark.parametrize("page", ["photographs", "astronomy", "microscopy"])
def test_each_command_sharpens_its_sample(page, samples, restore):
    lines = re.findall(r"^    restore (.+)$", (ROOT / "docs" / f"{page}.md").read_text(), re.MULTILINE)
    assert len(lines) >= 3
    for line in lines:
        restore(line)
        command, source, *words = line.split()
        if command != "psf":
            assert steepest(Path(words[words.index("-o") + 1])) > 1.3 * steepest(Path(source)), line


def test_the_walk_through_makes_the_boats_name_legible(restore, psnr):
    shutil.copytree(ROOT / "sample_images", "sample_images")
    page = (ROOT / "docs" / "steering.md").read_text()
    for line in re.findall(r"^    restore (\w+ sample_images.+)$", page, re.MULTILINE):
        assert "has failed" not in restore(line).stderr
    assert "disk:5" in Path("sizes.html").read_text(encoding="utf-8")
    names = "sample_images/harbour-sharp.png", "sample_images/harbour-blurred.png", "boat.png", "harbour.png"
    sharp, *others = (np.asarray(Image.open(name))[190:240, 100:210] / 255 for name in names)
    blurred, gentle, whole = (psnr(image, sharp) for image in others)
    assert blurred + 5 < gentle < whole


def anchor_of(heading):
    """As GitHub makes it, without punctuation."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def test_every_link_leads_to_a_page_and_a_heading():
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        for name, _, anchor in (link.partition("#") for link in re.findall(r"\]\((.+?)\)", page.read_text())):
            target = page.parent / name if name else page
            assert target.is_file(), (page.name, name)
            if anchor:
                headings = re.findall(r"^#+ (.+)$", target.read_text(), re.MULTILINE)
                assert anchor in map(anchor_of, headings), (page.name, anchor)
