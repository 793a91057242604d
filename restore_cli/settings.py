"""What a user can ask of each method. `None` means automatic.

This module imports no NumPy, so that the command line can show its help without it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, ClassVar, Literal, Self, get_args, get_origin, get_type_hints

from restore_cli.errors import UsageError

Boundary = Literal["free", "reflect", "periodic", "zero"]
WeightRule = Literal["auto", "gcv", "whiteness", "discrepancy"]
PotentialName = Literal["sqrt", "log", "logcosh", "huber", "quadratic"]
Channels = Literal["separate", "joint"]
NoiseModel = Literal["gaussian", "poisson"]
Gamma = Literal["linear", "srgb"]

Scene = Literal["photo", "sky", "planet", "fluorescence"]
InteriorPointAlgorithm = Literal["mehrotra", "path-following", "first-order"]
LadPreconditioner = Literal["fsip", "diagonal", "none", "hss", "normal"]
LmnPreconditioner = Literal["fsip", "diagonal", "none"]
HalfquadAlgorithm = Literal["primal-dual", "newton", "alternating", "first-order"]
HalfquadPreconditioner = Literal["ssor", "none"]
NncgmAlgorithm = Literal["active-set", "semi-smooth", "projected-newton", "alternating", "first-order"]
NncgmPreconditioner = Literal["fsip", "ilu", "diagonal", "none"]
NncgmPenalty = Literal["tv", "hessian", "root-hessian"]
TrustRegionAlgorithm = Literal["lanczos", "steihaug", "cgls"]
TrustRegionPreconditioner = Literal["diagonal", "none", "smoothing", "transform"]
TvSaddleAlgorithm = Literal["newton", "lagged", "first-order"]
TvSaddlePreconditioner = Literal["block", "none"]
TvSaddlePenalty = Literal["tv", "hessian"]
Krylov = Literal["minres", "fgmres", "cg"]

# FSIP solves a dense system of P (2Q + 1) + Q + 1 unknowns at every pixel.
LARGEST_BANDWIDTH = 8
MOST_NODES = 1024

NAMED_CHOICES = ("algorithm", "preconditioner", "krylov")  # for these, naming the default makes a difference
OF_THE_LINEAR_SOLVER = ("preconditioner", "bandwidth", "omega", "krylov", "gamma1", "gamma2", "inner_tol", "max_inner")
_POSITIVE = ("weight", "smoothing", "noise", "radius", "gamma1", "gamma2", "gain", "root_offset")
_OPEN_RANGES = {"tol": (0, 1), "inner_tol": (0, 1), "omega": (0, 2), "chroma": (0.01, 100)} | dict.fromkeys(
    _POSITIVE, (0, math.inf)
)


class _Unnamed(str):
    """A default choice. It equals the same choice given by name, but only that one is sure to run."""


def _default(choice: str) -> Any:
    return _Unnamed(choice)


@dataclass(frozen=True, kw_only=True)
class _Settings:
    name: ClassVar[str]

    noise: float | None = None
    tol: float | None = None
    max_iter: int | None = None
    inner_tol: float | None = None
    max_inner: int | None = None
    noise_model: NoiseModel = "gaussian"
    gain: float | None = None  # electrons per stored value
    read_noise: float | None = None  # electrons
    offset: float | None = None  # the stored value of darkness
    channels: Channels = "separate"
    chroma: float | None = None  # how much more a difference of colour counts than one of brightness
    refine: bool = False

    def __post_init__(self) -> None:
        for field, kind in get_type_hints(type(self)).items():
            value = getattr(self, field)
            if bool in (kind, *get_args(kind)) and value is not None:
                require_flag(field, value)
            if get_origin(kind) is Literal and value not in get_args(kind):
                choices = ", ".join(map(str, get_args(kind)))
                raise UsageError(f"{flag_of(field)} cannot be {value!r} for {self.name}: choose from {choices}.")
            if value is not None:
                _check_range(field, value)

    def unused(self) -> list[str]:
        """A warning for each given setting that the other settings leave without effect."""
        reasons = dict(reversed(list(self._idle())))  # the first reason for each
        return [f"{flag_of(field)} has no effect {reasons[field]}." for field in reversed(reasons) if self.names(field)]

    def idle_settings(self) -> set[str]:
        """Return the names of the settings that the others leave without effect."""
        return {field for field, _ in self._idle()}

    def names(self, field: str) -> bool:
        """Whether the user has given this setting."""
        value = getattr(self, field, None)
        return value not in (None, "auto") and not isinstance(value, _Unnamed)

    def resolved(self, is_volume: bool) -> Self:
        """With the algorithm that is to run."""
        return self

    def is_single(self, is_volume: bool) -> bool:
        """Whether the solve must stay in float32, for which a volume's memory is planned unless accuracy is asked."""
        return is_volume and not (self.tol or self.inner_tol)

    def _idle(self) -> Iterator[tuple[str, str]]:
        if self.noise_model != "poisson":
            for field in ("gain", "read_noise", "offset"):
                yield field, "without --noise-model poisson"
        if self.channels != "joint":
            yield "chroma", "without --channels joint"


@dataclass(frozen=True, kw_only=True)
class _Regularised(_Settings):
    weight: float | None = None
    weight_rule: WeightRule = "auto"
    warm_start: bool | None = None  # automatic: only the default algorithm starts warm

    def resolved(self, is_volume: bool) -> Self:
        """Beyond the papers' models, first-order steps are far quicker, and serve unless the solver is set up."""
        is_beyond = is_volume or self.noise_model == "poisson" or getattr(self, "penalty", None) == "root-hessian"
        if not is_beyond or any(map(self.names, ("algorithm", "tol", "warm_start", *OF_THE_LINEAR_SOLVER))):
            return self
        first_order: dict[str, Any] = {"algorithm": "first-order"}
        return replace(self, **first_order)

    def _idle(self) -> Iterator[tuple[str, str]]:
        yield from super()._idle()
        if getattr(self, "algorithm", None) == "first-order":
            for field in (*OF_THE_LINEAR_SOLVER, "warm_start"):
                yield field, "with --algorithm first-order, which takes no Newton step"
        if getattr(self, "preconditioner", None) != "fsip":
            yield "bandwidth", "without --preconditioner fsip"
        if self.weight is not None:
            yield "weight_rule", "when --weight is given"
        if self.weight is not None or self.weight_rule != "discrepancy":
            yield "noise", f"on {self.name} unless --weight-rule discrepancy chooses the weight"


@dataclass(frozen=True, kw_only=True)
class _InteriorPoint(_Regularised):
    algorithm: InteriorPointAlgorithm = _default("mehrotra")
    preconditioner: LadPreconditioner = _default("fsip")
    bandwidth: tuple[int, int] | None = None
    order: Literal[1, 2] = 1
    nonneg: bool = True


@dataclass(frozen=True, kw_only=True)
class Lad(_InteriorPoint):
    """Least absolute deviation: sum |Kx - b| + weight sum |Gx|. For outliers."""

    name: ClassVar[str] = "lad"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.preconditioner == "normal" and not self.nonneg:
            raise UsageError("--preconditioner normal divides by the multipliers of x >= 0: drop it or --no-nonneg.")


@dataclass(frozen=True, kw_only=True)
class Lmn(_InteriorPoint):
    """Least mixed norm: sum (Kx - b)^2 + weight sum |Gx|."""

    name: ClassVar[str] = "lmn"
    preconditioner: LmnPreconditioner = _default("fsip")


@dataclass(frozen=True, kw_only=True)
class Halfquad(_Regularised):
    """Half-quadratic regularisation: sum (Kx - b)^2 + weight sum potential(Gx)."""

    name: ClassVar[str] = "halfquad"
    algorithm: HalfquadAlgorithm = _default("primal-dual")
    preconditioner: HalfquadPreconditioner = _default("ssor")
    potential: PotentialName = "sqrt"
    smoothing: float | None = None
    order: Literal[1, 2] = 1
    omega: float | None = None

    def _idle(self) -> Iterator[tuple[str, str]]:
        yield from super()._idle()
        if self.potential == "quadratic":
            yield "smoothing", "with --potential quadratic"
        if self.preconditioner == "none" or self.algorithm == "alternating":
            yield "omega", "with --preconditioner none or --algorithm alternating"


@dataclass(frozen=True, kw_only=True)
class Nncgm(_Regularised):
    """Non-negative total variation: 1/2 sum (Kx - b)^2 + weight TV(x) + ridge/2 sum x^2."""

    name: ClassVar[str] = "nncgm"
    algorithm: NncgmAlgorithm = _default("active-set")
    preconditioner: NncgmPreconditioner = _default("fsip")
    smoothing: float | None = None
    bandwidth: tuple[int, int] | None = None
    nonneg: bool = True
    ridge: float | None = None
    penalty: NncgmPenalty = "tv"
    root_offset: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.algorithm == "alternating" and self.ridge == 0:
            raise UsageError("--algorithm alternating inverts K'K + ridge: give --ridge above 0, or leave it out.")
        for option in self._beyond_the_paper():
            if not self.nonneg:
                raise UsageError(f"{option} is for light, which cannot be negative: drop it or --no-nonneg.")
            if self.algorithm in ("semi-smooth", "alternating"):
                raise UsageError(f"--algorithm {self.algorithm} is the paper's, and has no {option}. Use active-set.")

    def _beyond_the_paper(self) -> Iterator[str]:
        if self.noise_model == "poisson":
            yield "--noise-model poisson"
        if self.penalty == "root-hessian":
            yield "--penalty root-hessian"

    def _idle(self) -> Iterator[tuple[str, str]]:
        yield from super()._idle()
        if self.penalty != "root-hessian":
            yield "root_offset", "without --penalty root-hessian"
        if self.algorithm == "alternating":
            yield "smoothing", "with --algorithm alternating, which minimises exact total variation"


@dataclass(frozen=True, kw_only=True)
class TrustRegion(_Settings):
    """Least squares, stopped where the residual's root mean square equals the noise level."""

    name: ClassVar[str] = "trust-region"
    algorithm: TrustRegionAlgorithm = "lanczos"
    preconditioner: TrustRegionPreconditioner = "diagonal"
    radius: float | None = None

    def _idle(self) -> Iterator[tuple[str, str]]:
        yield from super()._idle()
        if self.algorithm == "cgls":
            for field in ("radius", "inner_tol", "max_inner"):
                yield field, "with --algorithm cgls, which has no subproblem"


@dataclass(frozen=True, kw_only=True)
class TvSaddle(_Regularised):
    """Total variation through a saddle-point system: 1/2 sum (Kx - b)^2 + weight TV(x)."""

    name: ClassVar[str] = "tv-saddle"
    algorithm: TvSaddleAlgorithm = _default("newton")
    preconditioner: TvSaddlePreconditioner = _default("block")
    smoothing: float | None = None
    krylov: Krylov = _default("minres")
    gamma1: float | None = None
    gamma2: float | None = None
    penalty: TvSaddlePenalty = "tv"

    def _idle(self) -> Iterator[tuple[str, str]]:
        yield from super()._idle()
        if self.preconditioner == "none" or self.krylov == "cg":
            for field in ("gamma1", "gamma2"):
                yield field, "with --preconditioner none or --krylov cg"


Settings = Lad | Lmn | Halfquad | Nncgm | TrustRegion | TvSaddle


def flag_of(field: str) -> str:
    return "--" + field.replace("_", "-")


def require_flag(name: str, value: Any) -> None:
    """NumPy's booleans are no numbers, so they are known by their type's name."""
    if not ((isinstance(value, Integral) or type(value).__name__ == "bool") and value in (0, 1)):
        raise UsageError(f"{name} must be True or False, not {value!r}.")


def require_grid(grid: object) -> None:
    counts = grid if isinstance(grid, tuple) and len(grid) in (2, 3) else [0]
    are_whole = all(isinstance(count, Integral) and int(count) > 0 for count in counts)
    if not (grid is None or grid == "auto" or (are_whole and math.prod(counts) <= MOST_NODES)):
        raise UsageError(
            f"--psf-grid must be auto, ROWS,COLUMNS or DEPTHS,ROWS,COLUMNS in whole numbers, with at most {MOST_NODES} "
            f"nodes in all, not {grid!r}."
        )


def _check_range(field: str, value: object) -> None:
    if field in _OPEN_RANGES:
        low, high = _OPEN_RANGES[field]
        valid = isinstance(value, Real) and low < float(value) < high
        wanted = "a finite number above 0" if high == math.inf else f"a number between {low} and {high}"
    elif field in ("max_iter", "max_inner"):
        valid, wanted = isinstance(value, Integral) and int(value) >= 1, "a whole number, 1 or more"
    elif field == "read_noise":
        valid, wanted = isinstance(value, Real) and 0 <= float(value) < math.inf, "a finite number, 0 or more"
    elif field == "offset":
        valid, wanted = isinstance(value, Real) and math.isfinite(value), "a finite number"
    elif field == "ridge":
        valid, wanted = isinstance(value, Real) and 0 <= float(value) <= 1e6, "a number from 0 to 1e6"
    elif field == "bandwidth":
        valid = isinstance(value, tuple) and len(value) == 2 and all(n in range(LARGEST_BANDWIDTH + 1) for n in value)
        wanted = f"two whole numbers P,Q from 0 to {LARGEST_BANDWIDTH}"
    else:
        return
    if not valid:
        raise UsageError(f"{flag_of(field)} must be {wanted}, not {value!r}.")
