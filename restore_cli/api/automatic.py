"""The public calls that need no PSF."""

import warnings
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from restore_cli.api.arrays import Restoration, restore_series
from restore_cli.api.inputs import Layout, conditions_of, pixels_of, require_choice, resources_of
from restore_cli.api.psfs import PsfLike, find_psf, psf_of
from restore_cli.engine.machine import usable_cores
from restore_cli.engine.progress import Progress
from restore_cli.kernels import threads
from restore_cli.policy import Wishes, choose
from restore_cli.settings import Boundary, Scene

_Source = Literal["blind", "stars", "beads"]


def auto(
    image: ArrayLike,
    psf: PsfLike | None = None,
    *,
    scene: Literal["photo", "sky", "fluorescence"] | None = None,
    boundary: Boundary = "free",
    mask: ArrayLike | Literal["auto"] | None = None,
    channel_axis: int | None = None,
    tile: Literal["auto", "off"] | int = "auto",
    jobs: int | None = None,
    variance: ArrayLike | None = None,
    background: ArrayLike | Literal["auto"] | None = None,
    saturation: float | None = None,
    voxel_size: tuple[float, float, float] | None = None,
    gamma: Literal["linear", "srgb"] | None = None,
    psf_scale: float | tuple[float, ...] | None = None,
) -> Restoration:
    """Look at the image, choose how to restore it, and do so. The result's `choices` say what was chosen and why.

    The arguments and the errors are those of `restore`, but whatever is None is chosen: the PSF too. A last axis of
    length 3 is taken for colours. `scene` says what the image shows.
    """
    if scene is not None:
        require_choice("scene", scene, Scene)
    tile, jobs = resources_of(tile, jobs)
    pixels = pixels_of(image)
    if channel_axis is None and pixels.ndim > 2 and pixels.shape[-1] == 3:
        channel_axis = -1
    blur = psf_of(psf, psf_scale, pixels, channel_axis)
    layout = Layout.of(pixels, channel_axis, psf=blur)
    conditions = conditions_of(layout, boundary, mask, saturation, variance, background, voxel_size)
    series, progress = layout.series(gamma or "linear"), Progress()
    with threads(jobs or usable_cores()):
        given = find_psf(blur, series, conditions, progress) if blur.kernels else blur.spec or None
        plan, found = choose(
            series,
            conditions,
            Wishes(scene=scene, gamma=gamma),
            given,
            lambda spec, conditions: find_psf(blur.deriving(spec), series, conditions, progress),
        )
    series, conditions = layout.series(plan.gamma), plan.applied_to(conditions)
    result = restore_series(layout, series, found, conditions, plan.settings, tile, jobs, progress)
    return replace(result, choices=[str(choice) for choice in plan.choices])


def estimate_psf(
    image: ArrayLike,
    source: Literal["blind", "stars", "beads"] = "blind",
    *,
    size: int | None = None,
    channel_axis: int | None = None,
    mask: ArrayLike | None = None,
    saturation: float | None = None,
    gamma: Literal["linear", "srgb"] = "linear",
) -> NDArray[np.floating[Any]]:
    """The PSF of a photograph, a star field or a stack of beads, as `restore` takes it. Doubts become `warnings`.

    Args:
        image: A plane; for "beads", also a volume.
        source: What to estimate it from: the picture's edges, or its point sources.
        size: The most pixels that the PSF may have a side.

    The other arguments and the errors are those of `restore`.
    """
    require_choice("source", source, _Source)
    layout = Layout.of(image, channel_axis)
    conditions = conditions_of(layout, "free", mask, saturation, None, None, None)
    spec = source if size is None else f"{source}:size={size}"
    with threads(usable_cores()):
        found = find_psf(psf_of(spec, None, image, channel_axis), layout.series(gamma), conditions, Progress())
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    return found.array
