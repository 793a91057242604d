"""The options that commands share, each declared once."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from restore_cli.settings import Boundary

BLUR, SKIES, PIXELS, OUTPUT, BATCH, RESOURCES = "Blur", "Skies", "Input pixels", "Output", "Batches", "Resources"


def option(panel: str | None, names: str, metavar: str | None, text: str) -> Any:
    return typer.Option(*names.split(), metavar=metavar, help=text, rich_help_panel=panel)


PSF_HELP = (
    "An image, .npy, FITS or text file; or gaussian:SIGMA, disk:RADIUS, box:SIZE, motion:LENGTH,angle=DEGREES, "
    "moffat:FWHM, airy:RADIUS or identity; widefield:, confocal:, two-photon: or light-sheet: with the optics; or, to "
    "estimate it, blind, stars or beads."
)

Psf = Annotated[str, option(BLUR, "--psf", "SPEC", PSF_HELP)]
PsfCenter = Annotated[
    str | None, option(BLUR, "--psf-center", "WHERE", "Move the PSF's origin: peak, centroid or [Z,]ROW,COL.")
]
PsfBackground = Annotated[
    str | None, option(BLUR, "--psf-background", "LEVEL", "Subtract a pedestal from the PSF: auto or a value.")
]
PsfScale = Annotated[
    str | None, option(BLUR, "--psf-scale", "FACTOR", "Resample the PSF: 0.25 if it is four times too fine. Or Z,Y,X.")
]
PsfGrid = Annotated[
    str | None,
    option(
        BLUR, "--psf-grid", "ROWS,COLS", "A PSF for each cell of the frame. Or DEPTHS,ROWS,COLS; or auto, to estimate."
    ),
]
VoxelSize = Annotated[
    str | None, option(BLUR, "--voxel-size", "Z,Y,X", "In micrometres, for volumes and optics. By default, the file's.")
]
BoundaryOption = Annotated[
    Boundary, option(BLUR, "--boundary", "KIND", "Outside the frame: free (unknown), reflect, periodic or zero.")
]
GammaOption = Annotated[
    Literal["linear", "srgb"],
    option(
        PIXELS,
        "--gamma",
        "CURVE",
        "How values stand for light: linear, or srgb to work in linear light on a photograph.",
    ),
]
Axes = Annotated[
    str | None,
    option(PIXELS, "--axes", "LETTERS", "What the array's axes are, such as ZYX or YXS, if the file does not say."),
]
Dtype = Annotated[
    Literal["uint8", "uint16", "int16", "uint32", "int32", "float32", "float64"] | None,
    option(OUTPUT, "--dtype", "TYPE", "The output's pixel type, such as uint16 or float32. By default, the input's."),
]
Json = Annotated[bool, option(OUTPUT, "--json", None, "Print the results to stdout as JSON, a line for each file.")]


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """What every method takes, beside its own settings."""

    inputs: Annotated[list[str], typer.Argument(metavar="INPUT...", help="Images, or directories of them.")]
    psf: Psf
    psf_center: PsfCenter = None
    psf_background: PsfBackground = None
    psf_scale: PsfScale = None
    psf_grid: PsfGrid = None
    psf_error: Annotated[
        str | None,
        option(
            BLUR,
            "--psf-error",
            "SHARE",
            "The PSF's relative error, or auto. It counts as noise near bright things. By default, 0 for a given PSF.",
        ),
    ] = None
    voxel_size: VoxelSize = None
    boundary: BoundaryOption = "free"

    target_fwhm: Annotated[
        str | None,
        option(SKIES, "--target-fwhm", "PIXELS", "Restore to a round Gaussian of this width; auto is half the PSF's."),
    ] = None
    point_sources: Annotated[
        bool, option(SKIES, "--point-sources", None, "Fit the stars as points, and draw them at the target's width.")
    ] = False
    add_residual: Annotated[
        bool,
        option(SKIES, "--add-residual", None, "Add back what the model leaves, so that the noise stays as it was."),
    ] = False
    output: Annotated[
        str | None,
        option(
            OUTPUT,
            "--output -o",
            "PATH",
            "The image, or a batch's directory. By default, NAME.restored.EXT beside the input.",
        ),
    ] = None
    format: Annotated[
        str | None, option(OUTPUT, "--format", "EXT", "The format of the outputs that restore names, such as tif.")
    ] = None
    dtype: Dtype = None
    log: Annotated[
        Path | None, option(OUTPUT, "--log", "FILE", "The JSON log. By default, the output's name with .json added.")
    ] = None
    report: Annotated[
        Path | None, option(OUTPUT, "--report", "FILE", "Draw input, result, residual and convergence on one sheet.")
    ] = None
    reference: Annotated[
        Path | None,
        option(OUTPUT, "--reference", "PATH", "The sharp image (or a directory of them): log the PSNR of every step."),
    ] = None
    json: Json = False
    quiet: Annotated[bool, option(OUTPUT, "--quiet -q", None, "Show only warnings and errors.")] = False
    strict: Annotated[bool, option(OUTPUT, "--strict", None, "Exit with code 3 if a solve stops short of --tol.")] = (
        False
    )

    mask: Annotated[
        str | None,
        option(
            PIXELS,
            "--mask",
            "FILE",
            "Fill in, instead of fitting, the pixels that are non-zero in this image. "
            "auto finds clipped highlights, constant margins and hot or dead pixels.",
        ),
    ] = None
    saturation: Annotated[
        float | None, option(PIXELS, "--saturation", "LEVEL", "Pixels at or above this stored value are clipped.")
    ] = None
    variance: Annotated[
        Path | None, option(PIXELS, "--variance", "FILE", "Each pixel's noise variance: noisier ones count less.")
    ] = None
    background: Annotated[
        str | None,
        option(PIXELS, "--background", "LEVEL", "The sky or floor under the scene: auto, a stored value or an image."),
    ] = None
    gamma: GammaOption = "linear"
    axes: Axes = None

    recursive: Annotated[
        bool, option(BATCH, "--recursive -r", None, "Look in subdirectories, and keep the tree under -o.")
    ] = False
    overwrite: Annotated[bool, option(BATCH, "--overwrite", None, "Replace earlier outputs.")] = False
    resume: Annotated[
        bool, option(BATCH, "--resume", None, "Skip what is finished with the same input and settings; redo the rest.")
    ] = False
    shared_weight: Annotated[
        bool,
        option(
            BATCH, "--shared-weight", None, "Choose one weight for a whole stack or batch, to keep frames comparable."
        ),
    ] = False

    jobs: Annotated[
        int | None, option(RESOURCES, "--jobs -j", "N", "How many cores to use. By default, all that this process has.")
    ] = None
    tile: Annotated[
        str,
        option(RESOURCES, "--tile", "SIDE", "Solve large images in overlapping tiles: auto, off or a side in pixels."),
    ] = "auto"
    memory: Annotated[
        str,
        option(RESOURCES, "--memory", "SIZE", "The most memory to use, such as 2GB; auto takes 70% of what is free."),
    ] = "auto"
    scheduler: Annotated[
        str | None, option(RESOURCES, "--scheduler", "ADDRESS", "Solve on the Dask cluster at this address.")
    ] = None
