"""Small problems, and their optimum as Clarabel or L-BFGS finds it."""

import functools

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse

from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm
from tests.reference import blur_matrix, difference_matrices, gaussian, lopsided, margins, photograph, shoot

PSFS = {"gaussian": gaussian(1.0, 5), "lopsided": lopsided()}
# Each maps a difference t and the smoothing d to the potential's (value, derivative).
POTENTIALS = {
    "sqrt": lambda t, d: (np.hypot(t, d), t / np.hypot(t, d)),
    "log": lambda t, d: (abs(t) - d * np.log1p(abs(t) / d), t / (d + abs(t))),
    "logcosh": lambda t, d: (d * (np.logaddexp(t / d, -t / d) - np.log(2)), np.tanh(t / d)),
    "huber": lambda t, d: (np.where(abs(t) <= d, t * t / (2 * d), abs(t) - d / 2), np.clip(t / d, -1, 1)),
    "quadratic": lambda t, d: (t * t, 2 * t),
}


def observation(psf, holes=False):
    """Return a small blurred image. It is dark so that x >= 0 binds, and multiplied by 3 so that scaling matters."""
    data = 3 * shoot(np.maximum(photograph(20) - 0.35, 0), PSFS[psf], 0.02)[0][:13, :15]
    if holes:
        data[3:9, 4:10] = data[0, 0] = np.nan
    return data


@functools.cache
def _matrices(psf, shape, boundary, order):
    K, grid = blur_matrix(PSFS[psf], shape, boundary)
    return K, *map(sparse.csr_array, difference_matrices(grid, order))


def optimum(settings, data, psf, boundary):
    """Return the least objective, and the minimiser cropped to the data's frame. `psf` is a key of PSFS.

    K is the blur, b the data, G the differences and w the weight.
    """
    K, down, across = _matrices(psf, data.shape, boundary, getattr(settings, "order", 1))
    known = np.isfinite(data).ravel()
    K = sparse.csr_array(K[known])
    b = data.ravel()[known]
    G = sparse.vstack([down, across])
    w = settings.weight
    if isinstance(settings, Halfquad):

        def value_and_gradient(x):
            r = K @ x - b
            value, slope = POTENTIALS[settings.potential](G @ x, settings.smoothing)
            return r @ r + w * value.sum(), 2 * K.T @ r + w * G.T @ slope

        limits = {"maxiter": 20000, "maxfun": 40000, "ftol": 1e-15, "gtol": 1e-9}
        result = optimize.minimize(
            value_and_gradient, np.zeros(K.shape[1]), jac=True, method="L-BFGS-B", options=limits
        )
        least = result.fun
        solution = result.x
    else:
        x = cp.Variable(K.shape[1], nonneg=getattr(settings, "nonneg", False))
        if isinstance(settings, Lad | Lmn):
            fit = cp.norm1 if isinstance(settings, Lad) else cp.sum_squares
            cost = fit(K @ x - b) + w * cp.norm1(G @ x)
        else:
            lengths = cp.norm(cp.vstack([down @ x, across @ x, np.full(x.size, settings.smoothing or 0)]), axis=0)
            ridge = (settings.ridge or 0) if isinstance(settings, Nncgm) else 0
            cost = cp.sum_squares(K @ x - b) / 2 + w * cp.sum(lengths) + ridge / 2 * cp.sum_squares(x)
        least = cp.Problem(cp.Minimize(cost)).solve("CLARABEL", tol_gap_rel=1e-9, tol_gap_abs=1e-9)
        solution = x.value
    frame = np.pad(np.ones(data.shape, bool), margins(PSFS[psf], boundary))
    return least, solution[frame.ravel()].reshape(data.shape)
