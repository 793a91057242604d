"""The settings of the six methods, as frozen dataclasses. A setting that is `None` is chosen automatically.

In the objectives below, b is the input, x the restored image, K the blur and G the differences between neighbouring
pixels. TV(x) is the total variation: the sum over the pixels of the length of the gradient.

The weight is the factor on a method's penalty. A Newton method has an outer iteration of Newton steps, and each step
solves a linear system by an inner iteration. A warm start is a run of cheap first-order steps before the first Newton
step. Stored values are the numbers in the image's file. Each method's paper is cited in docs/methods.

Do not rename or reorder the fields. Their names and order are stored in logs, and in the hashes by which `--resume`
notices changed settings. Before you add a field, read the notes at the top of jobs/fingerprint.py.

This module imports no NumPy, so that the command line can show its help quickly.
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

# The upper limit of P and Q in `--bandwidth P,Q`. The factorised sparse inverse preconditioner (FSIP) solves a dense
# system of P (2Q + 1) + Q + 1 unknowns at every pixel, which is 145 unknowns at this limit.
LARGEST_BANDWIDTH = 8
MOST_NODES = 1024  # the most PSFs in a `--psf-grid`, which has one PSF at each node; a heuristic limit
_LARGEST_RIDGE = 1e6  # a heuristic limit

# The settings that record whether the user gave their value, even if that value is the default. See `_DefaultChoice`.
NAMED_CHOICES = ("algorithm", "preconditioner", "krylov")
# The settings of the linear solver inside a Newton step.
LINEAR_SOLVER_FIELDS = ("preconditioner", "bandwidth", "omega", "krylov", "gamma1", "gamma2", "inner_tol", "max_inner")

# The settings that must lie strictly between two bounds.
_POSITIVE = (0, math.inf)
_OPEN_RANGES = {
    "weight": _POSITIVE,
    "smoothing": _POSITIVE,
    "noise": _POSITIVE,
    "radius": _POSITIVE,
    "gamma1": _POSITIVE,
    "gamma2": _POSITIVE,
    "gain": _POSITIVE,
    "root_offset": _POSITIVE,
    "tol": (0, 1),
    "inner_tol": (0, 1),
    "omega": (0, 2),  # where the SSOR preconditioner is positive definite
    "chroma": (0.01, 100),  # a heuristic limit
}


class _DefaultChoice(str):
    """A choice that is in force only because it is the default.

    It compares equal to the same string given by the user, so only its type tells the two apart. The difference matters
    to `resolved`, which may replace a default algorithm, but must keep an algorithm that the user has given.
    """


def _default(choice: str) -> Any:
    """Mark a choice as a default. The result is typed `Any`, so that it suits a field of any `Literal` type."""
    return _DefaultChoice(choice)


@dataclass(frozen=True, kw_only=True)
class _Settings:
    """The settings that all six methods have."""

    name: ClassVar[str]  # the method's subcommand

    noise: float | None = None  # the noise's standard deviation, with integer pixels scaled to run from 0 to 1
    tol: float | None = None  # the relative tolerance of the outer iteration
    max_iter: int | None = None  # the limit on outer iterations
    inner_tol: float | None = None  # the relative residual of the linear solves
    max_inner: int | None = None  # the limit on inner iterations in one outer iteration
    noise_model: NoiseModel = "gaussian"
    gain: float | None = None  # electrons per unit of the stored values
    read_noise: float | None = None  # electrons
    offset: float | None = None  # the stored value of a pixel that receives no light
    channels: Channels = "separate"  # whether colours are restored one by one, or together
    chroma: float | None = None  # the penalty on a change of colour, as a multiple of that on luminance
    refine: bool = False  # whether the solve is followed by denoising steps that recover texture

    def __post_init__(self) -> None:
        for field, annotation in get_type_hints(type(self)).items():
            value = getattr(self, field)
            is_switch = annotation is bool or bool in get_args(annotation)
            if is_switch and value is not None:
                require_boolean(field, value)
            if get_origin(annotation) is Literal and value not in get_args(annotation):
                choices = ", ".join(map(str, get_args(annotation)))
                raise UsageError(f"{flag_of(field)} cannot be {value!r} for {self.name}: choose from {choices}.")
            if value is not None:
                _check_range(field, value)

    def idle_warnings(self) -> list[str]:
        """Return a warning for each setting that the user has given but that is idle, which means without effect."""
        first_reasons: dict[str, str] = {}
        for field, reason in self._idle():
            # A setting may be idle for two reasons. Keep the first reason, but move the warning to the end of the list.
            first_reasons[field] = first_reasons.pop(field, reason)
        given = [field for field in first_reasons if self.is_given(field)]
        return [f"{flag_of(field)} has no effect {first_reasons[field]}." for field in given]

    def idle_settings(self) -> set[str]:
        """Return the names of the settings that have no effect under the other settings."""
        return {field for field, _ in self._idle()}

    def is_given(self, field: str) -> bool:
        """Tell whether the user has given this setting. None, "auto" and a `_DefaultChoice` count as not given."""
        value = getattr(self, field, None)
        return value not in (None, "auto") and not isinstance(value, _DefaultChoice)

    def resolved(self, is_volume: bool) -> Self:
        """Return these settings with the algorithm that will actually run. Only a subclass changes anything."""
        return self

    def must_stay_float32(self, is_volume: bool) -> bool:
        """Tell whether the solve is forbidden to change to float64.

        A volume stays in float32 to save memory, unless the user has given a tolerance.
        """
        return is_volume and not (self.tol or self.inner_tol)

    # Released versions have these names for three of the methods above, so programs may still call them.
    unused = idle_warnings
    names = is_given
    is_single = must_stay_float32

    def _idle(self) -> Iterator[tuple[str, str]]:
        """Yield each setting that has no effect, with the words that complete "--setting has no effect ..."."""
        if self.noise_model != "poisson":
            for field in ("gain", "read_noise", "offset"):
                yield field, "without --noise-model poisson"
        if self.channels != "joint":
            yield "chroma", "without --channels joint"


@dataclass(frozen=True, kw_only=True)
class _Regularised(_Settings):
    """The settings of the five methods that have a penalty."""

    weight: float | None = None  # the factor on the penalty
    weight_rule: WeightRule = "auto"  # how an automatic weight is chosen
    warm_start: bool | None = None  # None means True for the default algorithm, and False for the others

    def resolved(self, is_volume: bool) -> Self:
        """Return these settings with the algorithm that will actually run.

        The papers do not cover volumes, Poisson noise or the root-Hessian penalty. First-order steps are far quicker
        on those problems, so they replace the default algorithm there, unless the user has set up Newton's method.
        """
        has_root_penalty = getattr(self, "penalty", None) == "root-hessian"
        is_beyond_the_papers = is_volume or self.noise_model == "poisson" or has_root_penalty
        if not is_beyond_the_papers or self.sets_up_newton():
            return self
        # Only the subclasses declare `algorithm`, so a type checker would refuse it as a plain keyword.
        first_order: dict[str, Any] = {"algorithm": "first-order"}
        return replace(self, **first_order)

    def sets_up_newton(self) -> bool:
        """Tell whether the user has chosen an algorithm, or has given a setting that concerns only Newton's steps."""
        return any(self.is_given(field) for field in ("algorithm", "tol", "warm_start", *LINEAR_SOLVER_FIELDS))

    def _idle(self) -> Iterator[tuple[str, str]]:
        yield from super()._idle()
        if getattr(self, "algorithm", None) == "first-order":
            for field in (*LINEAR_SOLVER_FIELDS, "warm_start"):
                yield field, "with --algorithm first-order, which takes no Newton step"
        if getattr(self, "preconditioner", None) != "fsip":
            yield "bandwidth", "without --preconditioner fsip"
        if self.weight is not None:
            yield "weight_rule", "when --weight is given"
        if self.weight is not None or self.weight_rule != "discrepancy":
            yield "noise", f"on {self.name} unless --weight-rule discrepancy chooses the weight"


@dataclass(frozen=True, kw_only=True)
class _InteriorPoint(_Regularised):
    """The settings that the two interior-point methods, `Lad` and `Lmn`, share."""

    algorithm: InteriorPointAlgorithm = _default("mehrotra")
    preconditioner: LadPreconditioner = _default("fsip")
    bandwidth: tuple[int, int] | None = None
    order: Literal[1, 2] = 1
    nonneg: bool = True


@dataclass(frozen=True, kw_only=True)
class Lad(_InteriorPoint):
    """Settings for least absolute deviation, which suits images with outliers such as hot pixels.

    It minimises sum |Kx - b| + weight sum |Gx|, where b is the input, K the blur and G the finite differences.

    Pass an instance to `restore` as its `method`. Every argument is a keyword, and None means automatic. The
    arguments that all methods share, such as `tol` and `noise_model`, are described in `restore`.

    Args:
        weight: The factor on the penalty. A larger weight gives a smoother result.
        algorithm: "mehrotra" (the default), "path-following" or "first-order".
        preconditioner: "fsip" (the default), "diagonal", "none", "hss" or "normal".
        bandwidth: The reach of "fsip", the factorised sparse inverse preconditioner, in (rows, columns) of pixels.
        order: 1 penalises first differences, which favours flat regions; 2 penalises second differences.
        nonneg: Whether the result is constrained to be non-negative.

    Raises:
        UsageError: A setting is out of range, or conflicts with another.

    Example:
        >>> import numpy as np
        >>> from restore_cli import Lad, restore
        >>> blurred_edge = np.tile(np.tanh(np.arange(-16, 16) / 2) + 1, (32, 1))
        >>> image = blurred_edge + np.random.default_rng(0).normal(0, 0.01, (32, 32))
        >>> restore(image, "gaussian:1.5", Lad(weight=0.1)).status
        'converged'
    """

    name: ClassVar[str] = "lad"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.preconditioner == "normal" and not self.nonneg:
            raise UsageError("--preconditioner normal needs the constraint x >= 0. Leave out either it or --no-nonneg.")


@dataclass(frozen=True, kw_only=True)
class Lmn(_InteriorPoint):
    """Settings for least mixed norm, which suits text and bar codes.

    It minimises sum (Kx - b)^2 + weight sum |Gx|, where b is the input, K the blur and G the finite differences.

    Pass an instance to `restore` as its `method`. Every argument is a keyword, and None means automatic. The
    arguments that all methods share, such as `tol` and `noise_model`, are described in `restore`.

    Args:
        weight: The factor on the penalty. A larger weight gives a smoother result.
        algorithm: "mehrotra" (the default), "path-following" or "first-order".
        preconditioner: "fsip" (the default), "diagonal" or "none".
        bandwidth: The reach of "fsip", the factorised sparse inverse preconditioner, in (rows, columns) of pixels.
        order: 1 penalises first differences, which favours flat regions; 2 penalises second differences.
        nonneg: Whether the result is constrained to be non-negative.

    Raises:
        UsageError: A setting is out of range, or conflicts with another.

    Example:
        >>> import numpy as np
        >>> from restore_cli import Lmn, restore
        >>> blurred_edge = np.tile(np.tanh(np.arange(-16, 16) / 2) + 1, (32, 1))
        >>> image = blurred_edge + np.random.default_rng(0).normal(0, 0.01, (32, 32))
        >>> restore(image, "gaussian:1.5", Lmn(weight=0.01)).status
        'converged'
    """

    name: ClassVar[str] = "lmn"
    preconditioner: LmnPreconditioner = _default("fsip")


@dataclass(frozen=True, kw_only=True)
class Halfquad(_Regularised):
    """Settings for half-quadratic regularisation, which suits soft gradients.

    It minimises sum (Kx - b)^2 + weight sum potential(Gx), where b is the input, K the blur and G the finite
    differences.

    Pass an instance to `restore` as its `method`. Every argument is a keyword, and None means automatic. The
    arguments that all methods share, such as `tol` and `noise_model`, are described in `restore`.

    Args:
        weight: The factor on the penalty. A larger weight gives a smoother result.
        algorithm: "primal-dual" (the default), "newton", "alternating" or "first-order".
        preconditioner: "ssor" (the default) or "none".
        potential: The function of each difference: "sqrt" (the default), "log", "logcosh", "huber" or "quadratic".
        smoothing: The edge threshold. Smaller differences are smoothed, and larger ones are kept as edges.
        order: 1 penalises first differences, which favours flat regions; 2 penalises second differences.
        omega: The relaxation factor of the "ssor" preconditioner, between 0 and 2. None means 1.

    Raises:
        UsageError: A setting is out of range, or conflicts with another.

    Example:
        >>> import numpy as np
        >>> from restore_cli import Halfquad, restore
        >>> blurred_edge = np.tile(np.tanh(np.arange(-16, 16) / 2) + 1, (32, 1))
        >>> image = blurred_edge + np.random.default_rng(0).normal(0, 0.01, (32, 32))
        >>> restore(image, "gaussian:1.5", Halfquad(weight=0.01, potential="huber")).status
        'converged'
    """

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
    """Settings for non-negative total variation (TV), the default method, which suits most images.

    It minimises 1/2 sum (Kx - b)^2 + weight TV(x) + ridge/2 sum x^2, where b is the input and K the blur.

    Pass an instance to `restore` as its `method`. Every argument is a keyword, and None means automatic. The
    arguments that all methods share, such as `tol` and `noise_model`, are described in `restore`.

    Args:
        weight: The factor on the penalty. A larger weight gives a smoother result.
        algorithm: "active-set" (the default), "semi-smooth", "projected-newton", "alternating" or "first-order".
        preconditioner: "fsip" (the default), "ilu", "diagonal" or "none".
        smoothing: The edge threshold. Smaller differences are smoothed, and larger ones are kept as edges.
        bandwidth: The reach of "fsip", the factorised sparse inverse preconditioner, in (rows, columns) of pixels.
        nonneg: Whether the result is constrained to be non-negative.
        ridge: The factor on sum x^2 / 2. None means 0, or 0.008 under the "alternating" algorithm.
        penalty: "tv" (the default) for edges, "hessian" for ramps, or "root-hessian" for stars and cells.
        root_offset: The constant c of "root-hessian", which penalises the curvature of sqrt(x + c).

    Raises:
        UsageError: A setting is out of range, or conflicts with another.

    Example:
        >>> import numpy as np
        >>> from restore_cli import Nncgm, restore
        >>> blurred_edge = np.tile(np.tanh(np.arange(-16, 16) / 2) + 1, (32, 1))
        >>> image = blurred_edge + np.random.default_rng(0).normal(0, 0.01, (32, 32))
        >>> restore(image, "gaussian:1.5", Nncgm(weight=0.005)).status
        'converged'
    """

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
            raise UsageError("--algorithm alternating needs a ridge term. Give --ridge above 0, or leave it out.")
        for option in self._beyond_the_paper():
            if not self.nonneg:
                raise UsageError(f"{option} needs non-negative intensities. Leave out either it or --no-nonneg.")
            if self.algorithm in ("semi-smooth", "alternating"):
                raise UsageError(f"--algorithm {self.algorithm} does not support {option}. Use active-set.")

    def _beyond_the_paper(self) -> Iterator[str]:
        """Yield each option in use that the method's paper does not cover, as it would be typed."""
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
    """Settings for least squares with no penalty, which is stopped at the noise level.

    It reduces sum (Kx - b)^2, where b is the input and K the blur, until the root mean square of Kx - b is `noise`.

    Pass an instance to `restore` as its `method`. Every argument is a keyword, and None means automatic. The
    arguments that all methods share, such as `tol` and `noise_model`, are described in `restore`.

    Args:
        noise: The standard deviation of the noise. Integer pixels are scaled to run from 0 to 1.
        algorithm: "lanczos" (the default), "steihaug" or "cgls".
        preconditioner: "diagonal" (the default), "none", "smoothing" or "transform".
        radius: The radius of the initial trust region.

    Raises:
        UsageError: A setting is out of range, or conflicts with another.

    Example:
        >>> import numpy as np
        >>> from restore_cli import TrustRegion, restore
        >>> blurred_edge = np.tile(np.tanh(np.arange(-16, 16) / 2) + 1, (32, 1))
        >>> image = blurred_edge + np.random.default_rng(0).normal(0, 0.01, (32, 32))
        >>> restore(image, "gaussian:1.5", TrustRegion(noise=0.02)).status
        'converged'
    """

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
    """Settings for total variation (TV) solved as a saddle-point system, which suits data with negative values.

    It minimises 1/2 sum (Kx - b)^2 + weight TV(x), where b is the input and K the blur.

    Pass an instance to `restore` as its `method`. Every argument is a keyword, and None means automatic. The
    arguments that all methods share, such as `tol` and `noise_model`, are described in `restore`.

    Args:
        weight: The factor on the penalty. A larger weight gives a smoother result.
        algorithm: "newton" (the default), "lagged" or "first-order".
        preconditioner: "block" (the default) or "none".
        smoothing: The edge threshold. Smaller differences are smoothed, and larger ones are kept as edges.
        krylov: The linear solver: "minres" (the default), "fgmres" or "cg".
        gamma1: The scale of the preconditioner's first block.
        gamma2: The scale of the preconditioner's second block.
        penalty: "tv" (the default) for edges, or "hessian" for ramps.

    Raises:
        UsageError: A setting is out of range, or conflicts with another.

    Example:
        >>> import numpy as np
        >>> from restore_cli import TvSaddle, restore
        >>> blurred_edge = np.tile(np.tanh(np.arange(-16, 16) / 2) + 1, (32, 1))
        >>> image = blurred_edge + np.random.default_rng(0).normal(0, 0.01, (32, 32))
        >>> restore(image, "gaussian:1.5", TvSaddle(weight=0.005)).status
        'converged'
    """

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
    """Return the command-line flag of a field, such as `--max-iter` for `max_iter`."""
    return "--" + field.replace("_", "-")


def require_boolean(name: str, value: Any) -> None:
    """Raise `UsageError` unless the value of a switch is True, False, 1 or 0."""
    # NumPy's bool is not an `Integral`. It is recognised by its name, because this module must not import NumPy.
    is_numpy_boolean = type(value).__name__ == "bool"
    has_boolean_type = isinstance(value, Integral) or is_numpy_boolean
    if not (has_boolean_type and value in (0, 1)):
        raise UsageError(f"{name} must be True or False, not {value!r}.")


def require_grid(grid: object) -> None:
    """Raise `UsageError` unless a grid of PSFs is None, "auto", or a tuple of two or three counts of nodes."""
    if grid is None or grid == "auto":
        return
    if isinstance(grid, tuple) and len(grid) in (2, 3):
        are_counts = all(isinstance(count, Integral) and int(count) > 0 for count in grid)
        if are_counts and math.prod(grid) <= MOST_NODES:
            return
    raise grid_error(grid)


def grid_error(grid: object) -> UsageError:
    """Return the error for a value of `--psf-grid` that is not valid."""
    return UsageError(
        f"--psf-grid must be auto, ROWS,COLUMNS or DEPTHS,ROWS,COLUMNS in whole numbers, with at most {MOST_NODES} "
        f"nodes in all, not {grid!r}."
    )


def _check_range(field: str, value: object) -> None:
    """Raise `UsageError` if a numeric setting is out of its range. Other settings pass."""
    if field in _OPEN_RANGES:
        low, high = _OPEN_RANGES[field]
        is_valid = isinstance(value, Real) and low < float(value) < high
        wanted = "a finite number above 0" if high == math.inf else f"a number between {low} and {high}"
    elif field in ("max_iter", "max_inner"):
        is_valid = isinstance(value, Integral) and int(value) >= 1
        wanted = "a whole number, 1 or more"
    elif field == "read_noise":
        is_valid = isinstance(value, Real) and 0 <= float(value) < math.inf
        wanted = "a finite number, 0 or more"
    elif field == "offset":
        is_valid = isinstance(value, Real) and math.isfinite(value)
        wanted = "a finite number"
    elif field == "ridge":
        is_valid = isinstance(value, Real) and 0 <= float(value) <= _LARGEST_RIDGE
        wanted = "a number from 0 to 1e6"
    elif field == "bandwidth":
        allowed = range(LARGEST_BANDWIDTH + 1)
        is_valid = isinstance(value, tuple) and len(value) == 2 and all(reach in allowed for reach in value)
        wanted = f"two whole numbers P,Q from 0 to {LARGEST_BANDWIDTH}"
    else:
        return
    if not is_valid:
        raise UsageError(f"{flag_of(field)} must be {wanted}, not {value!r}.")
