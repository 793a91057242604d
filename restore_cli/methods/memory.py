"""A bound on each solver's peak memory, for planning tiles."""

from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm, Settings, TrustRegion


def bytes_per_pixel(settings: Settings, psf_shape: tuple[int, ...]) -> int:
    """Per pixel of x, in float64, to which any solve may turn."""
    transforms = 6 if psf_shape[0] * psf_shape[1] > 400 else 0
    return 8 * (_planes(settings) + transforms)


def _planes(settings: Settings) -> int:
    if isinstance(settings, Lad | Lmn):
        solver = {"fsip": _fsip_planes(settings.bandwidth or (4, 4)), "hss": 860, "normal": 30}
        return 75 + solver.get(settings.preconditioner, 2)
    if isinstance(settings, Nncgm):
        solver = {"fsip": _fsip_planes(settings.bandwidth or (2, 2)), "ilu": 500}
        return 40 + solver.get(settings.preconditioner, 2)
    if isinstance(settings, Halfquad):
        return 70
    if isinstance(settings, TrustRegion):
        return 45
    return 105 + 260 * (settings.krylov == "fgmres")


def _fsip_planes(bandwidth: tuple[int, int]) -> int:
    p, q = bandwidth
    return (p * (2 * q + 1) + q + 1) + (p + 1) * (4 * q + 1)
