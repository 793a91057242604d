"""How far a residual is from white noise."""

import numpy as np

from restore_cli.kernels import Array
from restore_cli.model.circulant import fast_length


def unevenness(residuals: list[Array], known: list[Array]) -> float:
    """mean(P^2) / mean(P)^2 of the power spectrum P, which is 2 for white noise. Each residual counts by its energy."""
    figures, energies = [], []
    for residual, mask in zip(residuals, known, strict=True):
        centred = residual - float(residual.sum()) / max(float(mask.sum()), 1) * mask
        if (peak := float(np.abs(centred).max())) > 0:
            spectrum = np.fft.rfftn(centred / peak, [fast_length(side) for side in residual.shape[1:]], (1, 2, 3))
            power = spectrum.real**2 + spectrum.imag**2
            figures.append(np.mean((power / power.mean()) ** 2))
            energies.append(float(np.sum(centred * centred, dtype=np.float64)))
    return float(np.average(figures, weights=energies)) if any(energies) else 2.0
