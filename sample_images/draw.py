"""Draw the sample scenes of this folder, and write NAME-sharp.png, NAME-psf.png and NAME-blurred.png for each.

Run it from an environment in which restore is installed: python sample_images/draw.py
"""

import math
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

HERE = Path(__file__).resolve().parent
SIDE = 256  # pixels
MARGIN = 24  # pixels; a scene is blurred with its margin and then cropped, as a camera would see it
OVERSAMPLING = 4  # a scene is drawn this many times larger, for smooth edges

Colour = int | tuple[int, int, int]  # grey, or red, green and blue, from 0 to 255


class Canvas:
    """An oversampled drawing surface, whose background fades from the colour `top` to the colour `bottom`.

    Coordinates are pixels of the cropped image, so the margin has coordinates under 0 and over SIDE.
    """

    def __init__(self, mode: str, top: Colour, bottom: Colour) -> None:
        size = ((SIDE + 2 * MARGIN) * OVERSAMPLING,) * 2
        fade = Image.linear_gradient("L").resize(size)
        self._image = Image.composite(Image.new(mode, size, bottom), Image.new(mode, size, top), fade)
        self._draw = ImageDraw.Draw(self._image)

    def box(self, left: float, top: float, right: float, bottom: float, fill: Colour, radius: float = 0) -> None:
        """Fill a rectangle, with its corners rounded to `radius`."""
        self._draw.rounded_rectangle(_fine(left, top, right, bottom), radius * OVERSAMPLING, fill)

    def disc(self, x: float, y: float, radius: float, fill: Colour) -> None:
        """Fill a circle about (x, y)."""
        self._draw.ellipse(_fine(x - radius, y - radius, x + radius, y + radius), fill)

    def polygon(self, *coordinates: float, fill: Colour) -> None:
        """Fill the polygon whose corners are x0, y0, x1, y1 and so on."""
        self._draw.polygon(_fine(*coordinates), fill)

    def line(self, *coordinates: float, fill: Colour, width: float = 1) -> None:
        """Draw a line through the points x0, y0, x1, y1 and so on."""
        self._draw.line(_fine(*coordinates), fill, round(width * OVERSAMPLING))

    def text(self, x: float, y: float, words: str, size: int, fill: Colour) -> None:
        """Write bold text that is centred on (x, y)."""
        font = ImageFont.load_default(size * OVERSAMPLING)
        self._draw.text(_fine(x, y), words, fill, font, anchor="mm", stroke_width=size // 10, stroke_fill=fill)

    def finish(self, turn: float = 0) -> Image.Image:
        """Return the drawing with its margin at the final resolution, turned anticlockwise by `turn` degrees."""
        return self._image.rotate(turn, Image.Resampling.BICUBIC).reduce(OVERSAMPLING)


def _fine(*coordinates: float) -> list[float]:
    """Convert coordinates of the cropped image to those of the oversampled canvas."""
    return [(value + MARGIN) * OVERSAMPLING for value in coordinates]


def plate() -> Image.Image:
    """Draw the front of a car, with its number plate."""
    canvas = Canvas("L", top=150, bottom=70)
    canvas.box(-24, 14, 280, 74, 35)  # the grille
    for x in range(-20, 280, 14):
        canvas.box(x, 20, x + 5, 68, 130, radius=2)
    for radius, grey in ((26, 215), (21, 45)):  # the badge
        canvas.disc(128, 44, radius, grey)
    canvas.text(128, 44, "R", 28, 215)
    canvas.box(12, 98, 244, 176, 25, radius=9)  # the plate
    canvas.box(16, 102, 240, 172, 228, radius=6)
    canvas.text(128, 131, "KX 4072", 48, 25)
    canvas.text(128, 162, "NORTH HARBOUR MOTORS", 12, 40)
    canvas.box(-24, 200, 280, 280, 45)  # the bumper
    for x in (36, 220):  # the lamps
        canvas.disc(x, 228, 17, 170)
        canvas.disc(x, 228, 12, 235)
    for y in (214, 226, 238):
        canvas.box(72, y, 184, y + 4, 115, radius=2)
    return canvas.finish()


def spacecraft() -> Image.Image:
    """Draw a satellite among stars, on a black sky."""
    canvas = Canvas("L", top=0, bottom=0)
    random = np.random.default_rng(3)
    for x, y, grey in zip(*random.uniform(-20, 276, (2, 30)), random.integers(120, 240, 30), strict=True):
        canvas.disc(x, y, 1.1, int(grey))
    canvas.line(20, 128, 236, 128, fill=200, width=2)
    for left in (12, 160):  # the solar panels
        for column in range(6):
            for row in range(4):
                x, y = left + 14.5 * column, 100 + 14.5 * row
                canvas.box(x, y, x + 11.5, y + 11.5, 110 + 10 * ((column + 2 * row) % 5))
    canvas.box(108, 94, 148, 172, 215, radius=4)  # the body
    canvas.box(114, 142, 142, 164, 90)
    canvas.disc(128, 116, 10, 60)
    canvas.disc(128, 116, 4, 235)
    canvas.polygon(120, 172, 136, 172, 144, 194, 112, 194, fill=150)  # the nozzle
    canvas.polygon(100, 68, 156, 68, 142, 84, 128, 94, 114, 84, fill=185)  # the dish
    canvas.line(106, 68, 128, 44, 150, 68, fill=220, width=1.25)
    canvas.line(146, 168, 186, 216, fill=220, width=1.25)
    canvas.disc(186, 216, 4, 230)
    return canvas.finish(turn=24)


def chart() -> Image.Image:
    """Draw a resolution chart, with a Siemens star, bars, a grey scale and text."""
    canvas = Canvas("L", top=215, bottom=195)
    for spoke in range(0, 36, 2):  # the star, which has every other one of 36 sectors filled
        angles = (math.tau * edge / 36 for edge in (spoke, spoke + 1))
        first_tip, second_tip = ((78 + 66 * math.cos(angle), 78 + 66 * math.sin(angle)) for angle in angles)
        canvas.polygon(78, 78, *first_tip, *second_tip, fill=35)
    y = 14
    for width in (7, 5, 4, 3, 2):  # the bars, in threes, with their width beside them
        for bar in range(3):
            canvas.box(160 + 2 * width * bar, y, 160 + width * (2 * bar + 1) - 0.25, y + 22, 35)
        canvas.text(242, y + 11, str(width), 18, 35)
        y += 28
    for step in range(8):  # the grey scale
        canvas.box(12 + 29 * step, 160, 41 + 29 * step, 184, 20 + 31 * step)
    canvas.text(128, 204, "RESOLUTION", 28, 35)
    canvas.text(128, 234, "fine print comes back too", 18, 35)
    return canvas.finish()


def harbour() -> Image.Image:
    """Draw a colour scene of houses and a sailing boat."""
    canvas = Canvas("RGB", top=(70, 130, 205), bottom=(240, 225, 200))
    canvas.disc(212, 40, 19, (245, 220, 120))  # the sun
    walls = [(200, 70, 55), (235, 185, 70), (60, 135, 130), (230, 225, 210), (70, 90, 160), (215, 120, 60)]
    for house, wall in enumerate(walls):
        left, top = -14 + 48 * house, 84 + 13 * (house * 2 % 3)
        canvas.box(left, top, left + 46, 186, wall)
        canvas.polygon(left - 2, top, left + 23, top - 26, left + 48, top, fill=(75, 50, 50))
        for y in range(top + 8, 168, 22):  # the windows
            for x in (left + 7, left + 27):
                canvas.box(x, y, x + 12, y + 14, (240, 240, 235))
                canvas.box(x + 2, y + 2, x + 10, y + 12, (35, 50, 75))
    canvas.box(-24, 182, 280, 192, (110, 105, 100))  # the quay
    canvas.box(-24, 192, 280, 280, (30, 80, 125))  # the water
    for x, y in np.random.default_rng(1).uniform((-20, 196), (270, 270), (40, 2)):  # the ripples
        canvas.line(x, y, x + 14, y, fill=(120, 170, 205), width=1.5)
    canvas.line(140, 216, 140, 122, fill=(50, 35, 30), width=2)  # the boat
    canvas.polygon(143, 126, 143, 210, 190, 210, fill=(242, 240, 232))
    canvas.polygon(84, 216, 204, 216, 188, 240, 98, 240, fill=(175, 40, 40))
    canvas.text(143, 228, "MARIA 17", 15, (242, 240, 232))
    return canvas.finish()


@dataclass(frozen=True)
class Sample:
    """A scene, and how it is blurred."""

    draw: Callable[[], Image.Image]
    psf: str  # the argument of `restore psf`
    noise: str  # options of `restore degrade`

    def path(self, kind: str) -> Path:
        """Return the path of this sample's "sharp", "blurred" or "psf" file."""
        return HERE / f"{self.draw.__name__}-{kind}.png"


SAMPLES = [
    Sample(plate, "motion:length=21,angle=20", "--noise 0.004"),
    Sample(spacecraft, "moffat:fwhm=6,beta=4", "--noise 0.005"),
    Sample(chart, "gaussian:2", "--impulse 0.2"),
    Sample(harbour, "disk:5", "--noise 0.004"),
]


def restore(*arguments: object) -> None:
    """Run the command `restore` with these arguments."""
    subprocess.run([sys.executable, "-m", "restore_cli", *map(str, arguments)], check=True)


def write_sample(sample: Sample, scratch: Path) -> None:
    """Draw and blur one sample, and write its three files. The uncropped images go in the folder `scratch`."""
    sharp, blurred = scratch / "sharp.png", scratch / "blurred.png"
    sample.draw().save(sharp)
    restore("psf", sample.psf, "-o", sample.path("psf"))
    restore("degrade", sharp, "--psf", sample.path("psf"), *sample.noise.split(), "-o", blurred)
    for kind, uncropped in (("sharp", sharp), ("blurred", blurred)):
        with Image.open(uncropped) as image:
            image.crop((MARGIN, MARGIN, MARGIN + SIDE, MARGIN + SIDE)).save(sample.path(kind), optimize=True)


def main() -> None:
    """Write the files of every sample."""
    with tempfile.TemporaryDirectory() as scratch:
        for sample in SAMPLES:
            write_sample(sample, Path(scratch))


if __name__ == "__main__":
    main()
