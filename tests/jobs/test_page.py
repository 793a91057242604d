"""The content of the HTML reports and of the sweep's PNG. test_page_in_browser.py tests the reports in a browser."""

import base64
import io
import json
import re
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

RUN = "--psf gaussian:1.5 --weight 1e-3 --algorithm first-order --jobs 1"
WRONG_PSF = "--psf disk:7 --weight 1e-4 --algorithm first-order --jobs 1"


class Page:
    """The JSON data of an HTML report, and its preview images, assembled from tiles as the page's script does."""

    def __init__(self, path="page.html"):
        self.text = Path(path).read_text(encoding="utf-8")
        self.index = json.loads(self._element("index"))

    def _element(self, name):
        return re.search(f'id="{name}">(.*?)</script>', self.text, re.DOTALL)[1]

    def data(self, number=0):
        return json.loads(self._element(f"data-{number}"))

    def channel(self, number=0):
        return self.data(number)["comparison"]["channels"][0]

    def previews(self, number=0, view=0, section=0, layer=0):
        """Return the displayed 8-bit grey values of the input, and then of each result."""
        tile_urls = self._element(f"previews-{number}").split("\n")
        chosen = self.channel(number)["views"][view]["sections"][section]["layers"][layer]
        size = [-(-length // chosen["binning"]) for length in chosen["box"][2:]]  # rounded up
        versions = []
        for tiles in chosen["tiles"]:
            canvas = Image.new("RGB", size)
            for left, top, url_index in tiles:
                encoded = tile_urls[url_index].partition(",")[2]
                canvas.paste(Image.open(io.BytesIO(base64.b64decode(encoded))), (left, top))
            versions.append(np.asarray(canvas)[..., 0].astype(int))
        return versions


def save_png(name, intensities):
    Path(name).parent.mkdir(exist_ok=True)
    Image.fromarray(np.rint(255 * intensities.clip(0, 1)).astype(np.uint8)).save(name)
    return read_png(name)


def read_png(name):
    return np.asarray(Image.open(name).convert("RGB"))[..., 0].astype(int)


def one_star(side=64, seed=0):
    """Make a noisy sky at 100 with one star of FWHM 3.5 pixels and a peak of 20,000."""
    rows, columns = np.mgrid[:side, :side] - side // 2
    star = 20_000 * np.exp(-(rows**2 + columns**2) / (2 * 1.5**2))
    return 100 + star + 3 * np.random.default_rng(seed).standard_normal((side, side))


@pytest.fixture
def blurred(restore, photograph):
    return save_png("in.png", photograph(80)[0])


@pytest.mark.parametrize(
    ("options", "shown"),
    [("", np.s_[:, :]), ("--region 45,30,30,40", np.s_[:, :]), ("--region 45,30,30,40 --crop", np.s_[30:70, 45:75])],
)
def test_the_page_shows_the_input_and_the_output_in_register(options, shown, blurred, restore):
    for existing in ("--overwrite", "--resume"):  # the second run reads the output back
        restore(f"nncgm in.png {RUN} {options} -o out.png --report page.html {existing}")
        before, after = Page().previews()
        assert np.array_equal(before, blurred[shown])
        assert np.abs(after - read_png("out.png")).max() <= 1
        assert np.abs(after - before).max() > 1
        assert Page().data()["corner"] == ([45, 30] if "--crop" in options else [0, 0])
        is_outlined = "--region" in options and "--crop" not in options
        assert Page().channel()["views"][0]["restored"] == ([45, 30, 30, 40] if is_outlined else None)
    assert "An earlier run" in Page().data()["notes"][0]


@pytest.mark.parametrize("command", ["nncgm", "auto --scene photo --no-refine"])
def test_a_dark_photograph_stays_dark(command, restore, photograph):
    night = 0.1 * photograph(48)[0]
    night[20:23, 20:23] = 0.9
    dark = save_png("in.png", night)
    restore(f"{command} in.png --psf gaussian:1.5 --weight 1e-3 --report page.html")
    tone = Page().channel()["tone"]
    assert np.array_equal(Page().previews()[0], dark)
    assert tone is None or (tone["stretch"] == 0 and np.allclose(tone["levels"], np.arange(256) / 255, atol=1e-4))


def test_the_preview_of_a_sky_shows_both_its_noise_and_its_peak(restore):
    np.save("in.npy", one_star())
    restore("nncgm in.npy --psf gaussian:1.2 --weight 1 --algorithm first-order --report page.html")
    before, after = Page().previews()
    assert Page().channel()["tone"]["stretch"] > 100
    assert len(np.unique(before[:16])) > 20
    assert before.max() < after.max() == 255


def test_a_stack_shows_its_slices_its_xz_sections_and_its_original_channel_numbers(restore, photograph):
    slice_brightness = np.arange(1, 6)[:, None, None, None]
    three_channels = np.ones((3, 1, 1))
    volume = slice_brightness * three_channels * photograph(24)[0] * 4000
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.3}
    tifffile.imwrite("in.ome.tif", volume.astype("u2"), photometric="minisblack", metadata={"axes": "ZCYX", **sizes})
    restore(f"nncgm in.ome.tif {RUN} --only-channels 2 --report page.html")
    page = Page()
    xy_view, xz_view = page.channel()["views"]
    assert [channel["name"] for channel in page.data()["comparison"]["channels"]] == ["2"]
    assert (len(xy_view["sections"]), xz_view["name"], xz_view["aspect"]) == (5, "XZ", pytest.approx(3))
    assert page.data()["pixelSize"] == {"width": pytest.approx(1e-7), "unit": "m"}
    row = xz_view["sections"][7]["number"]
    assert np.array_equal(page.previews(view=1, section=7)[1], [page.previews(section=z)[1][row] for z in range(5)])


def test_a_zarr_output_is_shown_although_its_temporary_tiles_are_gone(blurred, restore):
    restore(f"nncgm in.png {RUN} -o out.png")
    restore(f"nncgm in.png {RUN} -o out.ome.zarr --dtype uint16 --report page.html")
    assert np.abs(Page().previews()[1] - read_png("out.png")).max() <= 1
    restore(f"nncgm in.png {RUN} -o out.ome.zarr --report chart.png")
    assert Image.open("chart.png").width > 1000


@pytest.mark.parametrize(("action", "code", "note"), [("fail", 4, "No image"), ("keep-input", 0, "input's pixels")])
def test_a_rejected_result_is_shown_as_not_saved(action, code, note, blurred, restore):
    restore(f"nncgm in.png {WRONG_PSF} --if-doubtful {action} -o out.png --report page.html", code)
    data = Page().data()
    before, after = Page().previews()
    is_written = action == "keep-input"
    assert Path("out.png").exists() == is_written
    assert ("output" in dict(data["facts"])) == is_written
    assert note in data["notes"][0]
    assert not data["isSaved"]
    assert np.abs(after - before).mean() > 3


def test_a_batch_lists_the_doubtful_first_and_the_failed_next(restore, photograph):
    blurred, sharp = photograph(48)
    save_png("in/a.png", blurred)
    Path("in/b.png").write_text("no image")
    save_png("in/c.png", sharp)
    restore(f"nncgm in {RUN} -o out --report out/page.html", 1)
    rows = Page("out/page.html").index["rows"]
    assert [f"{row['name']} {row['verdict']}" for row in rows] == ["c.png doubtful", "b.png failed", "a.png improved"]


def test_a_run_with_nothing_to_show_leaves_the_earlier_page(blurred, restore):
    restore(f"nncgm in.png {RUN} --report page.html")
    earlier = Page().text
    restore(f"nncgm in.png {RUN} --report page.html", 1)
    assert Page().text == earlier


@pytest.mark.parametrize(
    ("options", "words"),
    [("in.png in2.png --report a.png", "end its name with .html"), ("in.png --report a.txt", ".html, .png")],
)
def test_a_report_of_the_wrong_kind_is_refused_before_any_work(options, words, blurred, restore):
    assert words in restore(f"nncgm {options} {RUN}", 2).stderr
    assert not Path("in.restored.png").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows forbids such names")
def test_a_file_name_cannot_inject_markup(restore, photograph):
    def tags_for(name):
        np.save(name, photograph(24)[0])
        restore(f"nncgm '{name}' {RUN} --report page.html")
        tags = []
        parser = HTMLParser()
        parser.handle_starttag = lambda tag, attributes: tags.append((tag, attributes))
        parser.feed(Page().text)
        return tags

    name = '<!--<script><b id="x">&amp;{0}\u202e.npy'  # U+202E reverses the direction of text
    assert tags_for("plain.npy") == tags_for(name)
    assert Page().index["title"] == name.replace("\u202e", "?")
    assert not re.search(r"""(src|href)=["']?(https?:)?//""", Page().text)


def test_the_methods_paragraph_says_what_ran(blurred, restore):
    restore("lmn in.png --psf gaussian:1.5 --weight 0.002 --as-published --max-iter 2 --amount 0.5 --report page.html")
    data = Page().data()
    wanted = ["gaussian:1.5", "0.002", "path-following", "fsip", "as published", "50% of the change", "Barlow [1]"]
    assert [words for words in wanted if words not in data["methods"]] == []
    assert "doi:10.1137/040615079" in data["references"][0]
    assert "--as-published" in data["command"]
    assert [chart["title"] for chart in data["charts"]] == ["Objective", "Residual", "Inner iterations"]


def test_an_image_over_the_byte_limit_is_binned_except_for_one_detailed_region(restore, monkeypatch):
    monkeypatch.setattr("restore_cli.jobs.page.report_page.MOST_IMAGE_BYTES", 300_000)
    noise = np.random.default_rng(0).standard_normal((700, 900))
    noise[500:560, 700:760] *= 5
    original = save_png("in.png", 0.5 + 0.04 * noise)
    restore(f"nncgm in.png {RUN} --amount 0 --report page.html")
    page = Page()
    whole, detail = page.channel()["views"][0]["sections"][0]["layers"]
    left, top, width, height = detail["box"]
    assert len(page.text) < 300_000 + 50_000  # with the style and the scripts
    assert (whole["box"], detail["binning"]) == ([0, 0, 900, 700], 1)
    assert f"binned {whole['binning']}x" in page.data()["comparison"]["shrinking"]
    assert left < 730 < left + width and top < 530 < top + height
    assert np.abs(page.previews(layer=1)[0] - original[top : top + height, left : left + width]).mean() < 4


def test_a_batch_too_large_for_the_page_lists_its_last_images_without_previews(restore, monkeypatch):
    monkeypatch.setattr("restore_cli.jobs.page.report_page.MOST_PAGE_BYTES", 400_000)
    for number in range(6):
        save_png(f"in/{number}.png", np.random.default_rng(number).random((200, 200)))
    restore(f"nncgm in {RUN} --amount 0 -o out --report page.html")
    has_previews = ["absence" not in row for row in Page().index["rows"]]
    assert len(Page().text) < 400_000
    assert len(has_previews) == 6 and has_previews[0] and not has_previews[-1]


@pytest.fixture
def dark_sweep(restore, photograph):
    """Return a function that sweeps a region of a dark photograph, in three trials of which the second fails.

    The function returns the input's region, and the result of running the last trial by itself.
    """

    def run(sheet):
        dark = save_png("in.png", 0.2 * photograph(90)[0])
        shared = "--weight 1e-3 --region 40,30,40,32 --jobs 1"
        restore(f"sweep in.png {shared} --vary method=nncgm --vary 'psf=gaussian:1 typo:1 gaussian:2' -o {sheet}")
        restore(f"nncgm in.png {shared} --psf gaussian:2 --crop -o out.png")
        return dark[30:62, 40:80], read_png("out.png")

    return run


def test_a_sweeps_page_lines_up_trials_that_had_different_margins(dark_sweep):
    region, result = dark_sweep("page.html")
    before, _, last = Page().previews()
    assert [trial["version"] for trial in Page().index["trials"]] == [1, None, 2]
    assert np.array_equal(before, region)
    assert np.abs(last - result).max() <= 1


def test_a_sweeps_png_shows_the_pixels_as_they_are(dark_sweep):
    region, _ = dark_sweep("sheet.png")
    enlarged = region.repeat(8, 0).repeat(8, 1)
    # The sheet's first panel is the input, enlarged 8 times, with its corner at row 64 and column 20.
    assert np.array_equal(read_png("sheet.png")[64 : 64 + 256, 20 : 20 + 320], enlarged)


def test_an_image_is_shown_when_its_psf_is_a_file(blurred, restore):
    np.save("psf.npy", np.outer([1.0, 2, 1], [1, 2, 1]))
    restore("nncgm in.png --psf psf.npy --weight 1e-3 --algorithm first-order --report page.html")
    assert "was given (psf.npy)" in Page().data()["methods"]
