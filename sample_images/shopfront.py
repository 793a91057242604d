"""Draw the scene of the sample photograph: a shop's front, with brick, wood, ivy, lettering and gravel.

Total variation restores flat colours unrealistically well. Every surface here therefore has texture at all scales, and
much of the detail is only a pixel or two wide. The scene is drawn on a finer grid and then averaged, as a sensor's
pixels would average it.

Coordinates are pixels of the photograph, so those in the margin are negative or exceed WIDTH or HEIGHT. Colours are
reflectances of red, green and blue, from 0 to 1. All sizes and colours were chosen by eye.
"""

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

Array = NDArray[np.floating]
Colour = tuple[float, float, float]

HEIGHT = 384
WIDTH = 512
MARGIN = 24  # pixels on each side, from which light is blurred into the frame
OVERSAMPLING = 3  # samples of the fine grid along each side of a pixel

_GROUND = 318  # the row at which the wall meets the gravel
_BRICK_HEIGHT = 13
_BRICK_WIDTH = 36
_MORTAR = 2.0  # the width of the joints between bricks


class _Painting:
    """The scene so far, on the fine grid, with the tools that paint on it."""

    def __init__(self) -> None:
        self.random = np.random.default_rng(7)
        self.shape = ((HEIGHT + 2 * MARGIN) * OVERSAMPLING, (WIDTH + 2 * MARGIN) * OVERSAMPLING)
        self.rows, self.columns = np.indices(self.shape) / OVERSAMPLING - MARGIN
        self.colours = np.zeros((*self.shape, 3))

    def texture(self, *sizes: float, stretch: float = 1) -> Array:
        """Return random mottling of unit variance. Its blobs have these widths, and `stretch` times the height."""
        total = np.zeros(self.shape)
        for size in sizes:
            layer = ndimage.gaussian_filter(
                self.random.normal(size=self.shape), (OVERSAMPLING * size * stretch, OVERSAMPLING * size)
            )
            total += layer / layer.std()
        return total / total.std()

    def box(self, left: float, top: float, right: float, bottom: float) -> Array:
        """Return the mask of a rectangle."""
        is_inside = (self.columns >= left) & (self.columns < right) & (self.rows >= top) & (self.rows < bottom)
        return is_inside.astype(float)

    def lettering(self, x: float, y: float, words: str, size: int) -> Array:
        """Return the mask of a line of text that is centred on (x, y)."""
        mask = Image.new("L", self.shape[::-1])
        place = ((x + MARGIN) * OVERSAMPLING, (y + MARGIN) * OVERSAMPLING)
        font = ImageFont.load_default(size * OVERSAMPLING)
        ImageDraw.Draw(mask).text(place, words, fill=255, font=font, anchor="mm", stroke_width=size // 12)
        return np.asarray(mask) / 255

    def paint(self, mask: Array, colour: Colour | Array, shading: Array | float = 0.0, height: float = 0) -> None:
        """Paint `colour * exp(shading)` through a mask, with a shadow `height` pixels down and to the right."""
        if height:
            shadow = ndimage.gaussian_filter(
                np.roll(mask, round(height * OVERSAMPLING), (0, 1)), 0.4 * height * OVERSAMPLING
            )
            self.colours *= 1 - 0.65 * shadow[..., None]
        surface = np.asarray(colour) * np.exp(shading * np.ones(self.shape))[..., None]
        self.colours += mask[..., None] * (surface - self.colours)

    def scatter(self, centres: Array, radii: tuple[float, float], colour: Colour, height: float) -> None:
        """Paint small, pointed shapes such as leaves or pebbles, each with its own size, direction and brightness."""
        layer = Image.new("L", self.shape[::-1])
        draw = ImageDraw.Draw(layer)
        angles = np.linspace(0, 2 * np.pi, 10, endpoint=False)
        for x, y in centres:  # points are complex numbers x + iy, so a product turns the outline
            outline = self.random.uniform(*radii) * (np.cos(angles) + 0.62j * np.sin(angles) ** 3)
            corners = OVERSAMPLING * (
                complex(x + MARGIN, y + MARGIN) + outline * np.exp(2j * np.pi * self.random.random())
            )
            draw.polygon([(corner.real, corner.imag) for corner in corners], int(self.random.integers(1, 256)))
        brightness = np.asarray(layer) / 255
        shading = 1.3 * (brightness - 0.5) + 0.15 * self.texture(0.5, 1.5)
        self.paint((brightness > 0).astype(float), colour, shading, height)


def shopfront() -> Array:
    """Return the scene in linear light, with its margin, in the shape (rows, columns, 3)."""
    painting = _Painting()
    _paint_wall(painting)
    _paint_door(painting)
    _paint_signs(painting)
    _paint_gravel(painting)
    _paint_ivy(painting)
    sunlight = np.exp(0.1 * painting.texture(25) - painting.columns / (4 * WIDTH))
    lit = (painting.colours * sunlight[..., None]).clip(0, 0.95)
    return lit.reshape(-1, OVERSAMPLING, WIDTH + 2 * MARGIN, OVERSAMPLING, 3).mean(axis=(1, 3))


def _paint_wall(painting: _Painting) -> None:
    rough_rows = painting.rows + 0.3 * painting.texture(1, 3)
    rough_columns = painting.columns + 0.3 * painting.texture(1, 3)
    # A course is a row of bricks, and every other course is shifted by half a brick. `down` and `across` are the
    # position within a brick.
    course, down = np.divmod(rough_rows + 2 * MARGIN, _BRICK_HEIGHT)
    brick, across = np.divmod(rough_columns + 2 * MARGIN + course % 2 * _BRICK_WIDTH / 2, _BRICK_WIDTH)
    tint_of_brick = painting.random.normal(size=(int(course.max()) + 1, int(brick.max()) + 1))
    tint = tint_of_brick[np.intp(course), np.intp(brick)]
    clay = np.array([0.36, 0.13, 0.075]) * np.exp(tint[..., None] * [0.2, 0.3, 0.3])
    is_brick = (down > _MORTAR) & (across > _MORTAR)
    painting.paint(np.ones(painting.shape), (0.46, 0.42, 0.35), 0.2 * painting.texture(0.4, 2))
    painting.paint(is_brick.astype(float), clay, 0.2 * painting.texture(0.4, 1, 3, 9), height=0.7)


def _paint_door(painting: _Painting) -> None:
    grain = np.sin(1.1 * painting.columns + 3 * painting.texture(5, stretch=5))
    wood = 0.16 * grain + 0.16 * painting.texture(0.4, 1.5, stretch=9) + 0.1 * painting.texture(8)
    # The door frame, and the dark gap behind the planks.
    painting.paint(painting.box(296, 104, 424, _GROUND), (0.58, 0.55, 0.47), 0.1 * painting.texture(0.5, 4), height=2)
    painting.paint(painting.box(305, 113, 415, _GROUND), (0.015, 0.02, 0.02))
    planks = painting.box(305, 113, 415, _GROUND) * ((painting.columns - 305) % 22 > 1.5)
    painting.paint(planks, (0.05, 0.2, 0.24), wood)
    hinges = painting.box(305, 146, 372, 153) + painting.box(305, 274, 372, 281)
    handle = painting.box(398, 206, 404, 232)
    painting.paint(hinges + handle, (0.025, 0.022, 0.02), 2 * wood, height=1.5)
    painting.paint(painting.lettering(360, 184, "17", 28), (0.75, 0.55, 0.17), wood / 2, height=1)


def _paint_signs(painting: _Painting) -> None:
    wear = 0.12 * painting.texture(0.5, 2, 7)
    # The sign above the door.
    painting.paint(painting.box(128, 26, 440, 86), (0.03, 0.055, 0.13), 2 * wear, height=3)
    painting.paint(painting.lettering(284, 48, "SEEDS & TOOLS", 31), (0.8, 0.68, 0.36), wear, height=1)
    painting.paint(painting.lettering(284, 74, "bulbs, twine, clay pots and good advice", 13), (0.75, 0.74, 0.68), wear)

    # The blackboard in its frame.
    painting.paint(painting.box(138, 122, 268, 254), (0.3, 0.18, 0.08), 2 * wear, height=3)
    painting.paint(painting.box(145, 129, 261, 247), (0.035, 0.042, 0.04), 3 * wear)
    chalk = painting.lettering(203, 145, "THIS WEEK", 16)
    for number, line in enumerate(["Tulips, ten for 4.50", "Broad beans 2.25", "Seed trays 1.80", "Open 9 to 5:30"]):
        chalk += painting.lettering(203, 171 + 20 * number, line, 12)
    painting.paint(chalk.clip(0, 1), (0.72, 0.74, 0.7), wear)


def _paint_gravel(painting: _Painting) -> None:
    right, bottom = WIDTH + MARGIN, HEIGHT + MARGIN
    painting.paint(painting.box(-MARGIN, _GROUND, right, bottom), (0.13, 0.11, 0.085), 0.3 * painting.texture(0.5, 2))
    for colour, radii in [((0.22, 0.19, 0.15), (1.5, 3)), ((0.3, 0.3, 0.3), (2, 4.5)), ((0.42, 0.35, 0.26), (2, 6))]:
        centres = painting.random.uniform((-MARGIN, _GROUND + 2), (right, bottom), (650, 2))
        painting.scatter(centres, radii, colour, height=1)


def _paint_ivy(painting: _Painting) -> None:
    for colour in [(0.025, 0.07, 0.02), (0.06, 0.15, 0.03), (0.15, 0.26, 0.05)]:
        rows = painting.random.uniform(-MARGIN, _GROUND + 8, 420)
        columns = 35 + 22 * np.sin(rows / 45) + painting.random.normal(0, 27, len(rows))
        painting.scatter(np.column_stack([columns, rows]), (4, 9), colour, height=2)
