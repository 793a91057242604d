"""Random blurs, and a simulated camera that records a scene through them, for training the confidence network.

A shot is one simulated photograph. `random_shot` adds what a real photograph has beyond the ideal blur: a gamma curve,
clipped highlights, a second blur in part of the frame, sharpening, noise, rounding and JPEG compression. All
probabilities and ranges are heuristics.
"""

import io
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage, signal

from restore_cli.kernels import Array
from restore_cli.model.psf import shapes
from training.scenes import log_uniform, random_scene

MARGIN = 24  # pixels of scene beyond each edge of a shot; no kernel reaches further
GAMMA = 2.2  # the power that approximates the sRGB curve

_KINDS = {"disc": 0.3, "gaussian": 0.1, "line": 0.27, "walk": 0.33}  # the probability of each kind of blur
_LONGEST_BLUR = 22  # pixels, in most shots
_LONGEST_RARE_BLUR = 40  # pixels, in the others

# The probability of each property of a shot.
_GAMMA_CHANCE = 0.55  # the blur acts on linear intensities, and not on the stored values
_SHARP_CHANCE = 0.125
_USUAL_LENGTH_CHANCE = 0.85  # the blur is at most `_LONGEST_BLUR` long
_SECOND_BLUR_CHANCE = 0.35
_SHARPENING_CHANCE = 0.25
_UNEVEN_KERNEL_CHANCE = 0.5  # the kernel is softened, and a disc's rim is made brighter or darker
_CORRELATED_NOISE_CHANCE = 0.45


@dataclass(frozen=True)
class Blur:
    """The parameters of a blur, from which its kernel or a similar blur can be made."""

    kind: str  # one of `_KINDS`
    span: float  # pixels: a disc's diameter, a line's length, a walk's extent, or 4.5 sigmas of a Gaussian
    angle: float  # degrees
    seed: int  # of the random path, if the kind is "walk" (camera shake)

    def kernel(self) -> Array:
        """Return the kernel, with its centroid at its centre. Its sum may differ from 1."""
        span = min(self.span, 2 * MARGIN - 6)
        if self.kind == "disc":
            return shapes.disk(span / 2)
        if self.kind == "gaussian":
            return shapes.gaussian(span / 4.5, size=2 * min(int(span * 0.7) + 1, MARGIN) + 1)
        if self.kind == "line":
            return shapes.motion(span, self.angle)
        return _walk(span, self.angle, self.seed)

    def varied(self, random: Generator, spread: float) -> "Blur":
        """Return this blur with random errors. A `spread` of 0.1 gives about 10% in span and 5 degrees in angle."""
        span = max(self.span * float(np.exp(random.normal(0, spread))), 1.5)
        return replace(self, span=span, angle=self.angle + random.normal(0, 50 * spread))


@dataclass(frozen=True)
class Shot:
    """A simulated photograph, its sharp scene, and its main blur, which is None if the photograph is sharp."""

    image: Array
    truth: Array
    blur: Blur | None


def random_blur(random: Generator, longest: float) -> Blur:
    """Draw a blur of any kind, whose span is from 2 pixels to `longest`."""
    kind = random.choice(list(_KINDS), p=list(_KINDS.values()))
    span = random.uniform(2.5, longest) if random.random() < 0.6 else log_uniform(random, 2, longest)
    return Blur(str(kind), span, random.uniform(0, 180), int(random.integers(2**31)))


def random_shot(random: Generator, side: int) -> Shot:
    """Photograph a random scene. One shot in eight is sharp. In a third of the others, two blurs share the frame."""
    scene = random_scene(random, side + 2 * MARGIN)
    gamma = GAMMA if random.random() < _GAMMA_CHANCE else 1.0
    scene = _with_lamps(scene**gamma, random)
    if random.random() < _SHARP_CHANCE:
        blur = None
    else:
        longest = _LONGEST_BLUR if random.random() < _USUAL_LENGTH_CHANCE else _LONGEST_RARE_BLUR
        blur = random_blur(random, longest)

    blurred = _blurred(scene, blur, random)
    if blur and random.random() < _SECOND_BLUR_CHANCE:
        # The second blur is none at all, a similar one (twice as likely), or an unrelated one.
        others = [None, blur.varied(random, 0.35), blur.varied(random, 0.35), random_blur(random, _LONGEST_BLUR)]
        share = _random_share(random, len(scene))
        second_blur = others[random.integers(len(others))]
        blurred += share * (_blurred(scene, second_blur, random) - blurred)

    inside = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
    image, truth = (plane[inside].clip(0, 1) ** (1 / gamma) for plane in (blurred, scene))
    if random.random() < _SHARPENING_CHANCE:  # unsharp masking, which the camera would apply to the truth too
        strength = random.uniform(0.2, 1)
        radius = random.uniform(0.7, 1.5)
        image, truth = (plane + strength * (plane - ndimage.gaussian_filter(plane, radius)) for plane in (image, truth))
    return Shot(_with_noise_and_storage(image, random), np.float32(truth.clip(0, 1)), blur)


def _walk(span: float, angle: float, seed: int) -> Array:
    """Return the kernel of a shaking hand: a smooth random path, travelled at a varying speed."""
    random = np.random.default_rng(seed)
    velocity = ndimage.gaussian_filter1d(random.standard_normal((2, 400)), random.uniform(15, 90), axis=1)
    velocity[0] += random.uniform(0, 1.5) * velocity.std()  # a steady drift
    path = np.cumsum(velocity, axis=1)
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    scale = span / np.ptp(path, axis=1).max()
    path = np.array([[-sin, cos], [cos, sin]]) @ path * scale  # (rows, columns), with the drift along `angle`
    path -= path.mean(axis=1, keepdims=True)
    reach = min(int(np.abs(path).max()) + 1, MARGIN)
    # Each point of the path is shared bilinearly among its four nearest pixels.
    offsets = np.arange(-reach, reach + 1)[:, None]
    row_weights, column_weights = (np.maximum(1 - np.abs(offsets - coordinates), 0) for coordinates in path)
    return row_weights @ column_weights.T  # sums over the points


def _blurred(scene: Array, blur: Blur | None, random: Generator) -> Array:
    """Blur a scene. Half of the time, the ideal kernel is made softer and less even, as in a real lens."""
    if blur is None:
        return scene.copy()
    kernel = blur.kernel()
    if random.random() < _UNEVEN_KERNEL_CHANCE:
        kernel = ndimage.gaussian_filter(np.pad(kernel, 2), random.uniform(0.2, 0.9))
        if blur.kind == "disc":
            radii = np.hypot(*(np.indices(kernel.shape) - len(kernel) // 2)) / len(kernel) * 2  # 1 at the array's edge
            kernel *= 1 + random.uniform(-0.8, 1.2) * radii.clip(max=1) ** 2
    return signal.fftconvolve(scene, np.float32(kernel / kernel.sum()), "same")


def _with_lamps(scene: Array, random: Generator) -> Array:
    """Overexpose a few scenes, and put lamps far brighter than white into a few others."""
    draw = random.random()
    if draw < 0.08:
        return scene * np.float32(random.uniform(1.1, 2))
    if draw < 0.16:
        scene = scene * np.float32(random.uniform(0.1, 1))
        for row, column in random.integers(0, len(scene), (random.integers(1, 12), 2)):
            size = random.integers(1, 6)
            scene[row : row + size, column : column + size] = log_uniform(random, 1, 40)
    return scene


def _random_share(random: Generator, side: int) -> Array:
    """Return the second blur's share of each pixel, from 0 to 1. It changes either abruptly or gradually."""
    coarse = Image.fromarray(random.standard_normal((3, 3), np.float32))
    surface = np.asarray(coarse.resize((side, side), Image.BICUBIC))
    steepness = log_uniform(random, 0.7, 30)
    return np.float32((0.5 + steepness * (surface - 0.2)).clip(0, 1))


def _with_noise_and_storage(image: Array, random: Generator) -> Array:
    """Add white or correlated noise, and perhaps round to 8 bits and compress."""
    noise = random.standard_normal(image.shape)
    if random.random() < _CORRELATED_NOISE_CHANCE:
        noise = ndimage.gaussian_filter(noise, random.uniform(0.4, 1.1))
    image = (image + log_uniform(random, 0.001, 0.022) * noise / noise.std()).clip(0, 1)
    draw = random.random()
    if draw < 0.35:
        return np.float32(image)
    stored = Image.fromarray(np.uint8(np.rint(255 * image)))
    if draw < 0.65:
        buffer = io.BytesIO()
        stored.save(buffer, "JPEG", quality=int(random.integers(60, 98)))
        stored = Image.open(buffer)
    return np.asarray(stored, np.float32) / 255
