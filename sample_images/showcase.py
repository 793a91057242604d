"""Make the three samples that come without a PSF file, and restore them with `restore auto` for the README's figure.

Run it from the project's folder, where restore is installed with its fits extra: python -m sample_images.showcase

Each sample is a sharp scene as a simulated camera, telescope or microscope records it. The tests use the sharp scenes
as the truth. All sizes and brightnesses were chosen by eye.
"""

import tempfile
from pathlib import Path

import numpy as np
import tifffile
from astropy.io import fits
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal

from restore_cli.data.units import Units
from sample_images import shopfront
from sample_images.draw import HERE, MARGIN, SIDE, restore

Array = NDArray[np.floating]

_FULL_WELL = 12_000  # electrons at the camera's white
_READ_NOISE = 4  # electrons
_JPEG_QUALITY = 93

SKY_LEVEL = 300  # electrons in a pixel
SKY_GAIN = 2.0  # electrons for each count

_STACK_SHAPE = (24, 96, 128)  # z, y, x
_VOXEL = (0.3, 0.1, 0.1)  # micrometres
_PEAK_PHOTONS = 800
_CAMERA_OFFSET = 100  # counts
_OPTICS = "widefield:na=1.2,wavelength=520,index=1.33"
_OBJECTIVE_XML = '<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.2"/></Instrument>'
_IMMERSION_XML = '<ObjectiveSettings ID="Objective:0" RefractiveIndex="1.33"/>'

# The README's figure, in pixels.
_PHOTO_CROP = (100, 10, 100 + SIDE, 10 + SIDE)  # left, top, right and bottom
_GAP = 6
_CAPTION_HEIGHT = 26


def write_photograph() -> None:
    """Photograph the shop with a shaking camera, and also save the sharp, noiseless photograph."""
    random = np.random.default_rng(0)
    time = np.linspace(0, 1, 400)
    path_rows = 9 * time - 4.5
    path_columns = 3.5 * np.sin(6 * time)
    dwell_times, _, _ = np.histogram2d(path_rows, path_columns, bins=19, range=[(-9.5, 9.5)] * 2)
    psf = ndimage.gaussian_filter(dwell_times, 0.5)

    scene = ndimage.gaussian_filter(shopfront.shopfront(), (0.45, 0.45, 0))  # no lens is perfectly sharp
    frame = np.s_[shopfront.MARGIN : -shopfront.MARGIN, shopfront.MARGIN : -shopfront.MARGIN]
    blurred = signal.fftconvolve(scene, psf[..., None] / psf.sum(), "same")[frame]
    electrons = random.normal(random.poisson(_FULL_WELL * blurred), _READ_NOISE)
    _as_srgb(electrons / _FULL_WELL).save(HERE / "photo.jpg", quality=_JPEG_QUALITY, subsampling=0)
    _as_srgb(scene[frame]).save(HERE / "photo-sharp.png", optimize=True)


def _as_srgb(intensities: Array) -> Image.Image:
    """Encode linear intensities from 0 to 1 in 8 bits, by the sRGB curve."""
    encoded = Units(gamma="srgb").to_stored(intensities.clip(0, 1))
    return Image.fromarray(np.uint8(np.rint(255 * encoded)))


def sky_scene(random: np.random.Generator) -> Array:
    """Return scattered stars, and a cluster on a nebula with dark lanes, in electrons and with a margin."""
    rows, columns = np.indices((SIDE + 2 * MARGIN,) * 2)
    scattered = random.uniform(0, len(rows), (70, 2))
    cluster = random.normal((110, 190), 17, (60, 2))
    places = np.concatenate([scattered, cluster])
    clouds = sum(size * ndimage.gaussian_filter(random.normal(size=rows.shape), size) for size in (3, 8, 20))
    lanes = np.exp(-np.abs(clouds) / 0.25)
    oval = np.exp(-(((rows - 140) / 75) ** 2) - ((columns - 165 + (rows - 140) / 2) / 60) ** 2)
    scene = 2200 * oval * (1.1 - lanes)
    for (row, column), flux in zip(places, 10 ** random.uniform(3.4, 5.5, len(places)), strict=True):
        # A Gaussian with a sigma of half a pixel: 2 sigma^2 = 0.5, and 2 pi sigma^2 = 1.57.
        scene += flux / 1.57 * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 0.5)
    return scene


def write_sky() -> None:
    """Observe the sky through seeing, modelled as a Moffat profile with a FWHM of five pixels and a beta of 3."""
    random = np.random.default_rng(1)
    radii = np.hypot(*(np.indices((41, 41)) - 20))
    seeing = (1 + radii**2 / 24) ** -3
    blurred = signal.fftconvolve(sky_scene(random), seeing / seeing.sum(), "same")[MARGIN:-MARGIN, MARGIN:-MARGIN]
    counts = np.float32(random.poisson(blurred + SKY_LEVEL) / SKY_GAIN)
    fits.writeto(HERE / "sky.fits", counts, fits.Header({"GAIN": SKY_GAIN}), overwrite=True)


def specimen() -> Array:
    """Return the density of a dye in four hollow vesicles and four fibres."""
    z, y, x = (index * size for index, size in zip(np.indices(_STACK_SHAPE), _VOXEL, strict=True))
    density = np.zeros(_STACK_SHAPE)
    # Each vesicle has its centre (z, y, x) and its radius, in micrometres.
    for *centre, radius in [(3.6, 4.8, 3.2, 1.5), (3.3, 4.6, 7.2, 1.0), (3.9, 5.0, 10.4, 1.3), (3.6, 8.0, 6.0, 0.7)]:
        distance = np.sqrt(sum((place - middle) ** 2 for place, middle in zip((z, y, x), centre, strict=True)))
        density += np.exp(-(((distance - radius) / 0.14) ** 2))
    for mean_y, phase in ((1.2, 0), (1.9, 2), (7.6, 4), (8.6, 1)):  # each fibre is a sine wave along x
        density += 2 * np.exp(-((y - mean_y - 0.6 * np.sin(x / 2 + phase)) ** 2 + (z - 3.6) ** 2) / 0.02)
    return density


def write_stack(scratch: Path) -> None:
    """Record the specimen with a widefield microscope, which writes its optics into the file."""
    restore("psf", f"{_OPTICS},planes=37", "--voxel-size", ",".join(map(str, _VOXEL)), "-o", scratch / "psf.npy")
    blurred = signal.fftconvolve(specimen(), np.load(scratch / "psf.npy"), "same").clip(0)
    photons = np.random.default_rng(2).poisson(_PEAK_PHOTONS * blurred / blurred.max())

    path = HERE / "stack.ome.tif"
    sizes = {f"PhysicalSize{axis}": size for axis, size in zip("ZYX", _VOXEL, strict=True)}
    metadata = {"axes": "ZYX", "Channel": {"EmissionWavelength": 520}, **sizes}
    tifffile.imwrite(path, np.uint16(photons + _CAMERA_OFFSET), compression="zlib", metadata=metadata)
    # Insert the objective's NA and its immersion medium into the OME-XML that tifffile wrote.
    xml = tifffile.tiffcomment(path)
    xml = xml.replace("<Image ", _OBJECTIVE_XML + "<Image ").replace("<Pixels ", _IMMERSION_XML + "<Pixels ")
    tifffile.tiffcomment(path, xml.encode())


def _panel(path: Path) -> Image.Image:
    """Return a square view of a sample or a result: a sky, two sections of a stack, or part of a photograph."""
    if path.suffix == ".fits":
        greys = np.arcsinh((fits.getdata(path) - 135) / 40) / 5.5  # black is just below the sky's 150 counts
    elif path.suffix == ".tif":
        stack = tifffile.imread(path) - float(_CAMERA_OFFSET)
        xy_section = stack[12]
        xz_section = stack[6:17, 48].repeat(3, axis=0)  # a voxel is three times as deep as it is wide
        sections = np.vstack([xy_section, xz_section])[: SIDE // 2]
        scaled = sections.clip(0) / np.quantile(sections, 0.995)
        greys = scaled.repeat(2, axis=0).repeat(2, axis=1) ** 0.8  # doubled in size, to fill the square
    else:
        return Image.open(path).crop(_PHOTO_CROP)
    return Image.fromarray(np.uint8(255 * greys.clip(0, 1)))


def before_and_after(scratch: Path) -> Image.Image:
    """Restore the three samples, and return a figure with each above its result."""
    captions = {
        "photo.jpg": "part of a shaken photograph",
        "sky.fits": "stars on a nebula",
        "stack.ome.tif": "a z-stack, XY and XZ",
    }
    sheet = Image.new("RGB", (len(captions) * (SIDE + _GAP) + _GAP, 2 * (SIDE + _CAPTION_HEIGHT) + _GAP), "white")
    draw = ImageDraw.Draw(sheet)
    font = ImageFont.load_default(15)
    for column, (name, caption) in enumerate(captions.items()):
        restore("auto", HERE / name, "-o", scratch / name)
        for row, (path, words) in enumerate([(HERE / name, caption), (scratch / name, f"restore auto {name}")]):
            left = _GAP + column * (SIDE + _GAP)
            top = _CAPTION_HEIGHT + row * (SIDE + _CAPTION_HEIGHT)
            sheet.paste(_panel(path), (left, top))
            draw.text((left + SIDE / 2, top - _CAPTION_HEIGHT / 2), words, "black", font, anchor="mm")
    return sheet


def main() -> None:
    """Write the three samples and the README's figure."""
    with tempfile.TemporaryDirectory() as scratch:
        write_photograph()
        write_sky()
        write_stack(Path(scratch))
        before_and_after(Path(scratch)).save(HERE.parent / "docs" / "before-after.png", optimize=True)


if __name__ == "__main__":
    main()
