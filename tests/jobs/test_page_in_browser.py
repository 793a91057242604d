"""Uses the web pages in Chromium, from `file:` addresses.

It is all one test, so that the workers of a parallel run start one browser between them. Without Chromium it is
skipped, unless REQUIRE_BROWSER is set, as it is in `.ci/run`.
"""

import base64
import io
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

RUN = "--psf gaussian:1.5 --weight 1e-3 --algorithm first-order --jobs 1"
ODD_NAME = '<b onmouseover=x>&amp; "\u00e9".png'
# The page's shortcuts: "1" zooms to 100%, "+" and "-" double and halve the zoom, "f" flips between the input and the
# result, "s" splits the view between them, "n" goes to the next image, and "." to the next slice.
# WebDriver's codes for keys.
TAB = "\ue004"
ENTER = "\ue007"
END = "\ue010"
HOME = "\ue011"
LEFT = "\ue012"
RIGHT = "\ue014"
DOWN = "\ue015"
# Calls back once the previews are decoded and two frames are drawn.
WHEN_DRAWN = """
const done = arguments[0];
const poll = () => requestAnimationFrame(document.body.ariaBusy === "true" ? poll : () => requestAnimationFrame(done));
poll();
"""


class Browser:
    """What a user does with a page, and sees of it."""

    def __init__(self, driver):
        self.driver = driver

    def open(self, name):
        self.driver.get(Path(name).resolve().as_uri())
        self._wait()

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def texts(self, selector):
        return [element.text for element in self.driver.find_elements("css selector", selector)]

    def press(self, keys):
        """Type into whatever has the focus."""
        self.driver.switch_to.active_element.send_keys(keys)
        self._wait()

    def tab_to(self, selector):
        """Reach an element by the Tab key alone."""
        wanted = self.find(selector)
        for _ in range(30):
            if self.driver.switch_to.active_element == wanted:
                return
            self.driver.switch_to.active_element.send_keys(TAB)
        pytest.fail(f"Tab does not reach {selector}")

    def drag(self, selector, right, down=0):
        from selenium.webdriver import ActionChains

        ActionChains(self.driver, duration=0).drag_and_drop_by_offset(self.find(selector), right, down).perform()
        self._wait()

    def canvas_pixels(self, selector="#viewer"):
        """Return the grey values on a canvas, cropped to the area that has been drawn on."""
        address = self.driver.execute_script("return arguments[0].toDataURL()", self.find(selector))
        drawn = Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2])))
        return np.asarray(drawn.crop(drawn.getbbox()))[..., 0].astype(int)

    def _wait(self):
        self.driver.execute_async_script(WHEN_DRAWN)
        assert self.driver.get_log("browser") == []  # script errors and blocked loads would be logged


@pytest.fixture
def browser():
    program = shutil.which("chromium")
    driver_program = shutil.which("chromedriver")
    if sys.platform == "win32" or not (program and driver_program):
        give_up = pytest.fail if os.environ.get("REQUIRE_BROWSER") else pytest.skip
        give_up("the web page is not tested without a browser; on Debian: apt-get install chromium chromium-driver")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
    options.add_argument("--headless")
    options.add_argument("--window-size=1200,900")
    options.add_argument("--no-sandbox")  # the sandbox cannot start as root; only the test's files are opened
    options.add_argument("--disable-gpu")
    options.add_argument("--disable-dev-shm-usage")  # a container has little shared memory
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND")  # the pages must work without a network
    with webdriver.Chrome(options, webdriver.ChromeService(driver_program)) as driver:
        yield Browser(driver)


def save_png(name, intensities):
    Path(name).parent.mkdir(exist_ok=True)
    Image.fromarray(np.rint(255 * intensities.clip(0, 1)).astype(np.uint8)).save(name)
    return read_png(name)


def read_png(name):
    return np.asarray(Image.open(name)).astype(int)


def test_the_pages_in_a_browser(browser, restore, photograph):
    for scenario in (compare_a_photograph, go_through_a_batch, stretch_and_slice_a_stack, compare_trials):
        scenario(browser, restore, photograph)


def compare_a_photograph(browser, restore, photograph):
    before = save_png("photo.png", photograph(100)[0])
    restore(f"nncgm photo.png {RUN} -o out.png --report photo.html")
    after = read_png("out.png")
    browser.open("photo.html")
    assert browser.texts("h1, #verdict") == ["photo.png", "improved"]
    assert browser.texts("figure h3") == ["PSF", "Residual"]
    assert len(browser.texts("#charts polyline")) == 3
    assert browser.find("#command").text.startswith("restore nncgm --psf gaussian:1.5")

    browser.press("1")
    assert np.abs(browser.canvas_pixels() - np.hstack([before[:, :50], after[:, 50:]])).max() <= 1
    browser.press("f")
    assert np.array_equal(browser.canvas_pixels(), before)
    browser.press("+")
    assert np.array_equal(browser.canvas_pixels(), before.repeat(2, 0).repeat(2, 1))
    browser.tab_to("#divider")
    browser.press(HOME + "-")
    assert np.abs(browser.canvas_pixels() - after).max() <= 1
    browser.press("s")
    browser.drag("#divider", 20)
    assert np.abs(browser.canvas_pixels() - np.hstack([before[:, :70], after[:, 70:]])).mean() < 0.1

    browser.press("+++++")
    browser.tab_to("#viewer")
    browser.press(RIGHT * 12 + DOWN * 30)
    left, top, width, height = map(int, browser.find("#region").text.split()[1].split(","))
    assert min(left, top) > 50 and (left + width, top + height) == (100, 100)
    browser.drag("#viewer", 64, 32)  # at a zoom of 3200%, this is 2 and 1 image pixels
    assert browser.find("#region").text.startswith(f"--region {left - 2},{top - 1},")

    drawn = browser.canvas_pixels()
    browser.driver.set_window_size(1000, 900)
    browser.press("s")
    assert 0 < browser.canvas_pixels().shape[1] < drawn.shape[1]


def go_through_a_batch(browser, restore, photograph):
    blurred, sharp = photograph(48)
    sharp_input = save_png("in/sharp.png", sharp)
    blurred_input = save_png(f"in/{ODD_NAME}", blurred)
    Path("in/broken.png").write_text("no image")
    restore(f"nncgm in {RUN} -o batch --if-doubtful fail --report batch.html", 1)
    browser.open("batch.html")
    assert browser.texts("#list .name") == ["sharp.png", "broken.png", ODD_NAME]
    assert browser.find("#result-tag").text == "Result (not saved)"
    browser.press("1f")
    assert np.array_equal(browser.canvas_pixels(), sharp_input)

    browser.tab_to("#list button")
    browser.press(DOWN)
    assert "is not an image" in browser.find("#reason").text
    assert not browser.find("#viewer").is_displayed()
    browser.press("n1")
    assert browser.find("h1").text == f"in/{ODD_NAME}"
    assert ODD_NAME in browser.find("#command").text
    assert browser.texts("b") == []
    assert np.array_equal(browser.canvas_pixels(), blurred_input)


def stretch_and_slice_a_stack(browser, restore, _):
    volume = np.zeros((6, 40, 40))
    volume[2, 12, 30] = 3e5
    volume = np.random.default_rng(0).poisson(100 + ndimage.gaussian_filter(volume, (0, 1.5, 1.5)))
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 0.3}
    tifffile.imwrite("stack.ome.tif", volume.astype(np.uint16), metadata=metadata)
    restore(f"nncgm stack.ome.tif {RUN} --report stack.html")
    browser.open("stack.html")
    browser.press("1f")

    def image(rows):
        """The scale bar is drawn at the canvas's lower left, so the image is at the upper right of what is drawn."""
        return browser.canvas_pixels()[:rows, -40:]

    assert browser.find("#section-name").text.startswith("Slice 2")
    assert np.unravel_index(image(40).argmax(), (40, 40)) == (12, 30)
    assert browser.canvas_pixels().shape[1] > 200
    initial = image(40)
    browser.tab_to("#stretch")
    browser.press(END)
    assert image(40).mean() > initial.mean() + 20
    browser.tab_to("#reset-tone")
    browser.press(ENTER)
    assert np.array_equal(image(40), initial)
    browser.press(".")
    assert browser.find("#section-name").text.startswith("Slice 3")
    assert image(40).max() < initial.max() / 4

    browser.tab_to("#view")
    browser.press(DOWN)
    assert browser.find("#section-name").text.startswith("Row 12")
    assert np.flatnonzero(image(18)[:, 30] > initial.max() / 2).tolist() == [6, 7, 8]  # a slice is three rows deep


def compare_trials(browser, restore, photograph):
    region = save_png("dark.png", 0.2 * photograph(64)[0])[16:48, 8:48]
    restore("sweep dark.png --region 8,16,40,32 --vary method=nncgm --vary 'psf=gaussian:1.5 typo:1' -o sheet.html")
    browser.open("sheet.html")
    assert browser.texts("#trials .badge")[1:] == ["failed"]
    assert len(browser.texts("#trials canvas")) == 2
    trial = "#trials section:nth-child(2) canvas"
    browser.press("1")
    assert np.array_equal(browser.canvas_pixels("#trials canvas"), region)
    assert browser.canvas_pixels(trial).shape == region.shape and not np.array_equal(
        browser.canvas_pixels(trial), region
    )
    browser.tab_to(trial)
    browser.press("f++++" + LEFT)
    assert np.array_equal(browser.canvas_pixels(trial), browser.canvas_pixels("#trials canvas"))
