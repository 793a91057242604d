"""Random sharp scenes for training the confidence network. They are grey, with values from 0 to 1.

A scene is cut either from one of scikit-image's bundled images or from a drawing. The drawings follow the "dead leaves"
model: overlapping shapes of many sizes. Some drawings also have fences or text. All probabilities and ranges are
heuristics.
"""

import functools

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

from restore_cli.kernels import Array

# Each bundled image, with its relative frequency. scikit-image's `clock` is left out, since it is blurred.
_BUNDLED = {
    "astronaut": 4,
    "camera": 4,
    "coffee": 3,
    "chelsea": 2,
    "rocket": 3,
    "stereo_motorcycle": 5,
    "brick": 1,
    "grass": 1,
    "gravel": 1,
    "coins": 1,
    "immunohistochemistry": 1,
    "page": 1,
    "text": 1,
    "hubble_deep_field": 1,
    "logo": 1,
}
_BUNDLED_SHARE = 0.55  # of the scenes; the others are cut from drawings
_DRAWINGS = 240  # the number of different drawings; drawing n is made from the seed n
_CANVAS = 900  # pixels a side; a drawing is shrunk by a factor of 0.3 to 0.7, which smooths the drawn edges
_CHARACTERS = "etaoinshrdlucmfwypgbTAMES0123       "  # of the random text; the repeated spaces keep its words short


def random_scene(random: Generator, side: int) -> Array:
    """Cut a square from a random source, at a random scale and orientation, and with a random tone curve."""
    if random.random() < _BUNDLED_SHARE:
        shares = np.array(list(_BUNDLED.values())) / sum(_BUNDLED.values())
        source = _bundled(random.choice(list(_BUNDLED), p=shares))
        scale = log_uniform(random, 0.4, 1.5)
        if random.random() < 0.7:  # mostly avoid enlarging, which would soften the scene
            scale = min(scale, 1.0)
    else:
        source = _drawing(int(random.integers(_DRAWINGS)))
        scale = log_uniform(random, 0.3, 0.7)
    span = round(side / scale)  # the side of the crop, in the source's pixels
    source = np.pad(source, [(0, max(span - length, 0)) for length in source.shape], "symmetric")
    top, left = (random.integers(length - span + 1) for length in source.shape)
    crop = Image.fromarray(source[top : top + span, left : left + span])
    scene = np.rot90(np.asarray(crop.resize((side, side), Image.LANCZOS)), random.integers(4)).clip(0, 1)

    if random.random() < 0.35:  # even a sharp photograph is slightly soft, and that softness is part of the truth
        scene = ndimage.gaussian_filter(scene, random.uniform(0.3, 0.75))
    if random.random() < 0.2:
        scene = 1 - scene
    contrast = 1.0 if random.random() < 0.5 else log_uniform(random, 0.15, 1)
    black = random.uniform(0, 1 - contrast)
    exponent = log_uniform(random, 0.6, 1.8)
    return np.float32(black + contrast * scene**exponent)


def log_uniform(random: Generator, low: float, high: float) -> float:
    """Draw a number between `low` and `high` whose logarithm is uniform."""
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


@functools.cache
def _bundled(name: str) -> Array:
    """Return the image of `skimage.data` with this name, in grey. Of a stereo pair, return the left image."""
    pixels = getattr(data, name)()
    pixels = pixels[0] if isinstance(pixels, tuple) else pixels
    return np.asarray(Image.fromarray(pixels).convert("L"), np.float32) / 255


@functools.cache
def _drawing(number: int) -> Array:
    """Make the drawing with this number: overlapping shapes, sometimes with fences or text, and usually shaded."""
    random = np.random.default_rng(number)
    canvas = Image.new("L", (_CANVAS, _CANVAS), int(random.integers(256)))
    pen = ImageDraw.Draw(canvas)
    kind = random.choice(["leaves", "structures", "text"], p=[0.5, 0.35, 0.15])
    for _ in range(round(log_uniform(random, 20, 3000 if kind == "leaves" else 200))):
        _draw_leaf(pen, random)
    if kind == "structures":
        for _ in range(random.integers(4, 25)):
            _draw_fence(pen, random)
    if kind != "leaves":
        _draw_text(pen, random, is_page=kind == "text")

    scene = np.asarray(canvas, np.float32) / 255
    if random.random() < 0.75:
        for sigma, strength in ((60, 0.25), (6, 0.08), (1.5, 0.08)):
            shading = ndimage.gaussian_filter(random.standard_normal(scene.shape, np.float32), sigma, truncate=2)
            scene = scene * (1 + random.uniform(0, strength) * shading / shading.std())
    return np.float32(scene.clip(0, 1))


def _draw_leaf(pen: ImageDraw.ImageDraw, random: Generator) -> None:
    """Draw an ellipse, a rectangle or a polygon. Small ones are commonest, as in natural scenes."""
    centre = random.uniform(0, _CANVAS, 2)
    size = min(8 / random.uniform(0.001, 1) ** 0.8, 350)  # pixels, from a power law
    radii = size * random.uniform(0.3, 1.5, 2)
    shade = int(random.integers(256))
    shape = ("ellipse", "rectangle", "polygon")[random.integers(3)]
    bounds = [*(centre - radii), *(centre + radii)]
    if shape == "ellipse":
        pen.ellipse(bounds, shade)
    elif shape == "rectangle":
        pen.rectangle(bounds, shade)
    else:
        pen.polygon([tuple(centre + radii * random.uniform(-1.5, 1.5, 2)) for _ in range(4)], shade)


def _draw_fence(pen: ImageDraw.ImageDraw, random: Generator) -> None:
    """Draw parallel lines, which the network must learn to tell from ringing."""
    angle = random.uniform(0, np.pi) if random.random() < 0.5 else random.integers(2) * np.pi / 2
    along = np.array([np.cos(angle), np.sin(angle)])
    period = log_uniform(random, 8, 90)
    start = random.uniform(0, _CANVAS, 2)
    half_length = random.uniform(40, 400) * along
    shade = int(random.integers(256))
    width = max(1, round(period * random.uniform(0.05, 0.5)))
    across = np.array([-along[1], along[0]])
    for line in range(random.integers(1, 16)):
        middle = start + line * period * across
        pen.line([*(middle - half_length), *(middle + half_length)], shade, width)


def _draw_text(pen: ImageDraw.ImageDraw, random: Generator, *, is_page: bool) -> None:
    """Draw a page of random words, or a few signs."""
    size = round(log_uniform(random, 20, 90))
    font = ImageFont.load_default(size)
    if is_page:
        pen.rectangle([0, 0, _CANVAS, _CANVAS], int(random.integers(190, 256)))
    for top in range(0, _CANVAS, round(size * random.uniform(1.1, 1.8))):
        if is_page or random.random() < 0.15:
            words = "".join(random.choice(list(_CHARACTERS), size=90 if is_page else 12))
            left = 0 if is_page else random.uniform(0, _CANVAS)
            shade = int(random.integers(70 if is_page else 256))  # a page's ink is dark
            pen.text((left, top), words, shade, font)
