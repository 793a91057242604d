"""The preconditioners M. Each sets the norm of the trust region, so it changes the picture and not only the speed."""

from dataclasses import replace

import numpy as np

from restore_cli.kernels import Array
from restore_cli.linalg.krylov import Operator, diagonal_operator, identity
from restore_cli.linalg.system import NewtonSystem
from restore_cli.linalg.transform import Transform
from restore_cli.model.differences import Differences, mixed, opponent_basis
from restore_cli.settings import TrustRegionPreconditioner

# A pixel that the data barely see would otherwise be free to take any value.
_LEAST_DIAGONAL = 0.1
# Eigenvalues of K'K below this belong to the noise and are not inverted.
_TRUNCATION = 0.1
_SMOOTHING_SHIFT = 0.1


def inverse_norm(name: TrustRegionPreconditioner, system: NewtonSystem, differences: Differences) -> Operator:
    """A step's colour contrasts count `chroma` times in its length, so that they are fitted later."""
    channels = system.blur.grid[0]
    plain = _of_each_channel(name, system, replace(differences, chroma=1.0))
    if channels == 1:
        return plain
    basis = opponent_basis(channels)
    root = basis.T @ (basis / differences.strengths(channels)[:, None])

    def apply(out: Array, vector: Array) -> float:
        product = plain(out, mixed(root, vector))
        mixed(root, out, in_place=True)
        return product

    return apply


def _of_each_channel(name: TrustRegionPreconditioner, system: NewtonSystem, differences: Differences) -> Operator:
    if name == "none":
        return identity
    if name == "diagonal":
        return _inverse_diagonal(system)
    transform = Transform(system.blur, differences, system.dtype)
    if name == "smoothing":
        return transform.operator(1 / (transform.roughness + _SMOOTHING_SHIFT))
    return transform.operator(1 / np.where(transform.gram > _TRUNCATION, transform.gram, 1))


def _inverse_diagonal(system: NewtonSystem) -> Operator:
    """The diagonal of K'K, scaled to 1 inside the frame so that the radius keeps the image's units."""
    diagonal = system.zeros(1)
    system.data_bands(diagonal, [[0, 0]])
    return diagonal_operator(1 / np.maximum(diagonal[0] / system.blur.energy, _LEAST_DIAGONAL))
