"""Fits all the stars of a plane together, each on a sloping background of its own.

A step of Gauss and Newton asks that the residual have no part along any star's profile or slopes. Each of those is
first made blind to a plane, in a window round its star. So a nebula needs no model, and blends are solved exactly.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from restore_cli.kernels import Array
from restore_cli.stages.stars.catalogue import Profile, Stars

_WINDOW, _LEAST_WINDOW, _WINDOWS = 0.9, 1.6, 2.4  # its sigma, in widths of the PSF and in pixels; its reach, in sigmas
_NUDGE, _LONGEST_MOVE = 0.01, 0.4  # pixels, for the slopes; and widths, in one step
_DAMPING = 1e-3


class Photometry:
    """The stars as they stand, against what is left of the plane without them. That is NaN where it is unknown."""

    def __init__(self, stars: Stars, profile: Profile, residual: Array) -> None:
        self._stars, self._profile = stars, profile
        sigmas = window_of(profile) + stars.clipped_radii[:, None, None]
        self._reach = reach = math.ceil(_WINDOWS * window_of(profile) + 2 * stars.clipped_radii.max())
        padded, (down, across) = (
            np.pad(residual, reach, constant_values=np.nan),
            np.ogrid[: 2 * reach + 1, : 2 * reach + 1],
        )
        rows, cols = np.clip(stars.pixels, 0, np.subtract(residual.shape, 1)).T[..., None, None]
        self._offsets = stars.places - np.c_[rows.ravel(), cols.ravel()]
        self._indices, self._pixels = (rows + down) * padded.shape[1] + cols + across, padded.size
        values = padded.ravel()[self._indices]
        self._windows = np.exp(-0.5 * ((down - reach) ** 2 + (across - reach) ** 2) / sigmas**2) * np.isfinite(values)
        self._residuals, self._shapes = np.nan_to_num(values), profile.core(self._offsets, reach, stars.places)

    def stepped(self) -> Stars:
        stars = self._stars
        tests, columns = self._without_planes(own := self._columns()), own
        matrix = self._sparse(tests) @ self._sparse(columns).T
        matrix += sparse.diags_array(_DAMPING * np.abs(matrix.diagonal()) + 1e-12 * self._profile.peak**2)
        steps = spsolve(matrix.tocsc(), self._along(tests).ravel()).reshape(-1, 3)
        fluxes, longest = stars.fluxes + steps[:, 0], _LONGEST_MOVE * self._profile.fwhm
        moves = np.clip(steps[:, 1:] / np.maximum(np.abs(fluxes), 1e-30)[:, None], -longest, longest)
        return stars._replace(places=stars.places + moves, fluxes=fluxes)

    def extents(self) -> Array:
        """The variance by which each is wider than the PSF along its narrower and its longer axis, in square pixels."""
        down, across = (np.diff(self._shapes, 2, axis, prepend=0, append=0) / 2 for axis in (1, 2))
        mixed = np.gradient(np.gradient(self._shapes, axis=1), axis=2)
        columns = np.concatenate([self._columns(), np.stack([down, mixed, across], axis=1)], axis=1)
        tests = self._without_planes(columns)
        matrices = np.einsum("nkyx,nlyx->nkl", tests, columns) + 1e-9 * self._profile.peak**2 * np.eye(6)
        fitted = np.linalg.solve(matrices, self._along(tests)[..., None])[..., 0]
        fluxes = np.maximum(self._stars.fluxes + fitted[:, 0], self._stars.fluxes / 2)
        extents: Array = np.linalg.eigvalsh(fitted[:, [[3, 4], [4, 5]]]) / fluxes[:, None]
        return extents

    def misfits(self) -> Array:
        """The norm of what is left of each, over that of its light."""
        left = self._without_planes(self._residuals[:, None])[:, 0]
        squares = np.einsum("nyx,nyx->n", left, self._residuals).clip(0)
        light = np.einsum("nyx,nyx->n", self._windows, self._shapes**2) * self._stars.fluxes**2
        shares: Array = np.sqrt(squares / np.maximum(light, 1e-300))
        return shares

    def _columns(self) -> Array:
        """How each star's light changes with its flux, and with its flux times its place."""
        moved = (
            self._profile.core(self._offsets + nudge, self._reach, self._stars.places) for nudge in _NUDGE * np.eye(2)
        )
        return np.stack([self._shapes, *((shapes - self._shapes) / _NUDGE for shapes in moved)], axis=1)

    def _without_planes(self, columns: Array) -> Array:
        return blind_to_planes(columns, self._windows)

    def _along(self, tests: Array) -> Array:
        parts: Array = np.einsum("nkyx,nyx->nk", tests, self._residuals)
        return parts

    def _sparse(self, columns: Array) -> sparse.csr_array:
        indices = np.broadcast_to(self._indices[:, None], columns.shape).ravel()
        starts = np.arange(0, columns.size + 1, columns[0, 0].size)
        return sparse.csr_array((columns.ravel(), indices, starts), (len(starts) - 1, self._pixels))


def window_of(profile: Profile) -> float:
    return max(_WINDOW * profile.fwhm, _LEAST_WINDOW)


def matched_filter(profile: Profile) -> Array:
    """Correlated with a plane, it gives the flux of a star at each pixel."""
    reach = math.ceil(_WINDOWS * window_of(profile))
    line, shape = (
        np.exp(-0.5 * (np.arange(-reach, reach + 1) / window_of(profile)) ** 2),
        profile.core(np.zeros((1, 2)), reach),
    )
    taps: Array = blind_to_planes(shape[:, None], np.outer(line, line)[None])[0, 0]
    taps /= np.sum(taps * shape[0])
    return taps


def blind_to_planes(columns: Array, windows: Array) -> Array:
    """Each star's columns less the planes that fit them within its window, times that window."""
    count, side = len(windows), windows.shape[-1]
    terms = np.concatenate([np.ones((1, side * side)), np.indices((side, side)).reshape(2, -1) / side - 0.5])
    flat, weighted = columns.reshape(count, -1, side * side), windows.reshape(count, 1, -1) * terms
    planes = np.linalg.solve(weighted @ terms.T + 1e-9 * np.eye(3), weighted @ flat.swapaxes(1, 2))
    tests: Array = (flat - planes.swapaxes(1, 2) @ terms).reshape(columns.shape) * windows[:, None]
    return tests
