"""The public calls that need no PSF."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from restore_cli.api.arrays import Restoration, find_psf, restore_series
from restore_cli.api.inputs import Layout, conditions_of, require_choice, require_resources
from restore_cli.engine.machine import usable_cores
from restore_cli.engine.progress import Progress
from restore_cli.kernels import threads
from restore_cli.policy import Wishes, choose
from restore_cli.settings import Boundary, Scene

_Source = Literal["blind", "stars", "beads"]


def auto(
    image: ArrayLike,
    psf: ArrayLike | str | None = None,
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
    require_resources(tile, jobs)
    is_volume = psf is not None and np.ndim(psf) == 3
    if channel_axis is None and not is_volume and np.ndim(image) > 2 and np.shape(image)[-1] == 3:
        channel_axis = -1
    layout = Layout.of(image, channel_axis, is_volume=is_volume)
    conditions = conditions_of(layout, boundary, mask, saturation, variance, background, voxel_size)
    series, progress = layout.series(gamma or "linear"), Progress()
    derive = partial(find_psf, scale=psf_scale, series=series, conditions=conditions, progress=progress)
    with threads(jobs or usable_cores()):
        given = None if psf is None else derive(psf)
        plan, found = choose(series, conditions, Wishes(scene=scene, gamma=gamma), given, derive)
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
        found = find_psf(spec, None, layout.series(gamma), conditions, Progress())
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    return found.array
