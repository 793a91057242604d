"""Makes the three samples that need no PSF, and restores them with `restore auto` for the picture in the README.

Run it from an environment in which restore is installed with its fits extra: python sample_images/showcase.py
"""

import tempfile
from pathlib import Path

import numpy as np
import tifffile
from astropy.io import fits
from draw import HERE, MARGIN, SIDE, harbour, restore
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal

Array = NDArray[np.floating]

STACK, VOXEL = (24, 96, 128), (0.3, 0.1, 0.1)
OPTICS = "widefield:na=1.2,wavelength=520,index=1.33"
OBJECTIVE = '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.2"/></Instrument>'
IMMERSION = '<ObjectiveSettings ID="Objective:0" RefractiveIndex="1.33"/>'


def shaken_photograph(random: np.random.Generator) -> None:
    turn = np.linspace(0, 1, 400)
    path = 9 * turn - 4.5, 3.5 * np.sin(6 * turn)
    psf = ndimage.gaussian_filter(np.histogram2d(*path, 19, [(-9.5, 9.5)] * 2)[0], 0.5)
    blurred = signal.fftconvolve(np.asarray(harbour(), float), psf[..., None] / psf.sum(), "same")
    noisy = random.normal(blurred[MARGIN:-MARGIN, MARGIN:-MARGIN], 1)
    Image.fromarray(np.uint8(np.rint(noisy.clip(0, 255)))).save(HERE / "photo.jpg", quality=95, subsampling=0)


def star_field(random: np.random.Generator) -> None:
    """Scattered stars, and a cluster on a nebula with dark lanes, under seeing of five pixels."""
    rows, cols = np.indices((SIDE + 2 * MARGIN,) * 2)
    places = np.concatenate([random.uniform(0, len(rows), (70, 2)), random.normal((110, 190), 17, (60, 2))])
    clouds = sum(size * ndimage.gaussian_filter(random.normal(size=rows.shape), size) for size in (3, 8, 20))
    wisps = np.exp(-np.abs(clouds) / 0.25)
    light = 2200 * np.exp(-(((rows - 140) / 75) ** 2) - ((cols - 165 + (rows - 140) / 2) / 60) ** 2) * (1.1 - wisps)
    for (row, col), flux in zip(places, 10 ** random.uniform(3.4, 5.5, len(places)), strict=True):
        light += flux / 1.57 * np.exp(-((rows - row) ** 2 + (cols - col) ** 2) / 0.5)
    seeing = (1 + np.hypot(*(np.indices((41, 41)) - 20)) ** 2 / 24) ** -3
    blurred = signal.fftconvolve(light, seeing / seeing.sum(), "same")[MARGIN:-MARGIN, MARGIN:-MARGIN]
    counts = np.float32(random.poisson(blurred + 300) / 2)
    fits.writeto(HERE / "sky.fits", counts, fits.Header({"GAIN": 2.0}), overwrite=True)


def z_stack(random: np.random.Generator, scratch: Path) -> None:
    """Hollow vesicles and fibres, with the optics recorded as a microscope would."""
    z, y, x = (at * size for at, size in zip(np.indices(STACK), VOXEL, strict=True))
    light = np.zeros(STACK)
    for *centre, radius in [(3.6, 4.8, 3.2, 1.5), (3.3, 4.6, 7.2, 1.0), (3.9, 5.0, 10.4, 1.3), (3.6, 8.0, 6.0, 0.7)]:
        distance = np.sqrt(sum((at - middle) ** 2 for at, middle in zip((z, y, x), centre, strict=True)))
        light += np.exp(-(((distance - radius) / 0.14) ** 2))
    for row, phase in ((1.2, 0), (1.9, 2), (7.6, 4), (8.6, 1)):
        light += 2 * np.exp(-((y - row - 0.6 * np.sin(x / 2 + phase)) ** 2 + (z - 3.6) ** 2) / 0.02)
    restore("psf", f"{OPTICS},planes=37", "--voxel-size", ",".join(map(str, VOXEL)), "-o", scratch / "psf.npy")
    blurred = signal.fftconvolve(light, np.load(scratch / "psf.npy"), "same").clip(0)
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", VOXEL, strict=True)}
    metadata = {"axes": "ZYX", "Channel": {"EmissionWavelength": 520}, **sizes}
    counts = np.uint16(random.poisson(800 * blurred / blurred.max()) + 100)
    tifffile.imwrite(path := HERE / "stack.ome.tif", counts, compression="zlib", metadata=metadata)
    xml = (
        tifffile.tiffcomment(path).replace("<Image ", OBJECTIVE + "<Image ").replace("<Pixels ", IMMERSION + "<Pixels ")
    )
    tifffile.tiffcomment(path, xml.encode())


def panel(path: Path) -> Image.Image:
    if path.suffix == ".fits":
        greys = np.arcsinh((fits.getdata(path) - 135) / 40) / 5.5
    elif path.suffix == ".tif":
        stack = tifffile.imread(path) - 100.0
        sections = np.vstack([stack[12], stack[6:17, 48].repeat(3, axis=0)])[: SIDE // 2]
        greys = (sections.clip(0) / np.quantile(sections, 0.995)).repeat(2, axis=0).repeat(2, axis=1) ** 0.8
    else:
        return Image.open(path)
    return Image.fromarray(np.uint8(255 * greys.clip(0, 1)))


def before_and_after(scratch: Path) -> Image.Image:
    captions = {
        "photo.jpg": "a shaken photograph",
        "sky.fits": "stars on a nebula",
        "stack.ome.tif": "a z-stack, XY and XZ",
    }
    gap, strip = 6, 26
    sheet = Image.new("RGB", (len(captions) * (SIDE + gap) + gap, 2 * (SIDE + strip) + gap), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(15)
    for column, (name, caption) in enumerate(captions.items()):
        restore("auto", HERE / name, "-o", scratch / name)
        for row, (path, words) in enumerate([(HERE / name, caption), (scratch / name, f"restore auto {name}")]):
            left, top = gap + column * (SIDE + gap), strip + row * (SIDE + strip)
            sheet.paste(panel(path), (left, top))
            draw.text((left + SIDE / 2, top - strip / 2), words, "black", font, "mm")
    return sheet


def main() -> None:
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        shaken_photograph(random)
        star_field(np.random.default_rng(1))
        z_stack(random, Path(scratch))
        before_and_after(Path(scratch)).save(HERE.parent / "docs" / "before-after.png", optimize=True)


if __name__ == "__main__":
    main()
