"""The preconditioners M of `trust-region`.

A step s is bounded in the norm sqrt(s'Ms). So M decides which parts of the image are fitted first, and changes the
result as well as the speed. For the blur K and the first differences G, the choices are:

    none         the identity
    diagonal     the diagonal of K'K, as in section 4.1 of Wen and Wang, "A new trust region algorithm for image
                 restoration"
    smoothing    G'G plus a constant, which favours smooth steps
    transform    K'K at the frequencies that the blur passes well, and the identity at the rest

The constants are heuristics.
"""

from dataclasses import replace

import numpy as np

from restore_cli.kernels import Array
from restore_cli.linalg.krylov import Operator, diagonal_operator, identity
from restore_cli.linalg.system import NewtonSystem
from restore_cli.linalg.transform import Transform
from restore_cli.model.differences import Differences, opponent_basis, transform_channels
from restore_cli.settings import TrustRegionPreconditioner

# The least diagonal entry of M, as a fraction of the entry for a pixel well inside the data's frame. Without it, a
# pixel that hardly affects the data could take any value.
_LEAST_DIAGONAL = 0.1
_TRUNCATION = 0.1  # eigenvalues of K'K below this are not inverted, since that would amplify the noise
_SMOOTHING_SHIFT = 0.1  # the constant that is added to G'G


def inverse_preconditioner(name: TrustRegionPreconditioner, system: NewtonSystem, differences: Differences) -> Operator:
    """Return the inverse of the named M, for the blur and the pixel weights of `system`.

    In a colour image, a step's chroma is multiplied by `differences.chroma` before the step's length is measured. A
    larger factor therefore leaves the chroma to be fitted later than the luminance.
    """
    channels = system.blur.grid[0]
    within_channels = _inverse_within_channels(name, system, replace(differences, chroma=1.0))
    if channels == 1:
        return within_channels
    # `damp_chroma` divides the chroma by `differences.chroma`. It is applied on both sides, which keeps M symmetric.
    # `transform_channels` multiplies each pixel's channels by a matrix.
    basis = opponent_basis(channels)  # orthonormal rows: the luminance, and then the chroma components
    row_factors = differences.strengths(channels)[:, None]  # 1 for the luminance, and `chroma` for the others
    damp_chroma = basis.T @ (basis / row_factors)

    def apply(out: Array, vector: Array) -> float:
        """Put M^-1 vector in `out`, and return its inner product with the vector."""
        inner_product = within_channels(out, transform_channels(damp_chroma, vector))
        transform_channels(damp_chroma, out, in_place=True)
        return inner_product

    return apply


def _inverse_within_channels(
    name: TrustRegionPreconditioner, system: NewtonSystem, differences: Differences
) -> Operator:
    """Return the inverse of the named M, with luminance and chroma counting equally."""
    if name == "none":
        return identity
    if name == "diagonal":
        return _inverse_diagonal(system)
    transform = Transform(system.blur, differences, system.dtype)
    # `roughness` has the eigenvalues of G'G, and `gram` those of K'K.
    if name == "smoothing":
        return transform.operator(1 / (transform.roughness + _SMOOTHING_SHIFT))
    return transform.operator(1 / np.where(transform.gram > _TRUNCATION, transform.gram, 1))


def _inverse_diagonal(system: NewtonSystem) -> Operator:
    """Return the inverse of the diagonal of K'K. It is scaled to 1 inside the frame, so s'Ms keeps the units of s's."""
    bands = system.zeros(1)  # a stack of one image
    system.data_bands(bands, [[0, 0]])  # the band at the offset (0, 0) is the diagonal
    relative_diagonal = bands[0] / system.blur.energy  # `energy` is the diagonal's value inside the frame
    return diagonal_operator(1 / np.maximum(relative_diagonal, _LEAST_DIAGONAL))
