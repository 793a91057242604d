"""The keyword options of the functions `restore` and `auto`.

Each option's meaning and checks are declared in `restore_cli.options.request`. A type checker cannot read those
declarations, so the `TypedDict` classes below repeat each name with the type that Python callers pass. A test checks
that the two lists agree.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar, get_type_hints

from numpy.typing import ArrayLike

from restore_cli.options.declaration import Declared
from restore_cli.options.request import IfDoubtful, TileChoice, options_of
from restore_cli.settings import Boundary, Channels, Gamma, NncgmPenalty, NoiseModel, Scene

_Function = TypeVar("_Function", bound=Callable[..., Any])

_DOCSTRING_WIDTH = 120  # columns, as in the source


class _SharedOptions(TypedDict, total=False):
    """The options of both `restore` and `auto`."""

    psf_scale: float | tuple[float, ...] | None
    psf_grid: tuple[int, ...] | Literal["auto"] | None
    psf_error: float | Literal["auto"] | None
    voxel_size: tuple[float, float, float] | None
    boundary: Boundary
    region: ArrayLike | None
    crop: bool
    if_doubtful: IfDoubtful
    weight_factor: float | None
    amount: float | Literal["auto"] | None
    gamma: Gamma | None
    mask: ArrayLike | Literal["auto", "none"] | None
    saturation: float | None
    variance: ArrayLike | None
    background: ArrayLike | Literal["auto", "none"] | None
    only_channels: int | Sequence[int] | None
    target_fwhm: float | Literal["auto"] | None
    point_sources: bool
    star_fwhm: float | None
    add_residual: bool | None
    tile: TileChoice


class Options(_SharedOptions, total=False):
    """The options of `restore`."""

    as_published: bool


class AutoOptions(_SharedOptions, total=False):
    """The options of `auto`."""

    scene: Scene | None
    weight: float | None
    penalty: NncgmPenalty | None
    channels: Channels | None
    refine: bool | None
    noise_model: NoiseModel | None
    gain: float | None
    read_noise: float | None
    offset: float | None


def python_options(*, is_auto: bool) -> list[Declared]:
    """Return the declarations of the keyword options of `auto` if `is_auto`, and otherwise those of `restore`."""
    return [each for each in options_of(is_auto=is_auto) if each.option.in_python]


def lists_options(*, is_auto: bool) -> Callable[[_Function], _Function]:
    """Decorate a function that takes `**options`, so that `help()` and `inspect.signature` show each option by name."""

    def decorate(function: _Function) -> _Function:
        signature = inspect.signature(function)
        parameters = list(signature.parameters.values())[:-1]  # all but **options
        annotations = get_type_hints(AutoOptions if is_auto else Options)
        docstring_lines = [inspect.getdoc(function) or "", "", "Options:"]
        for declared in python_options(is_auto=is_auto):
            parameters.append(_keyword(declared, annotations.get(declared.name, Any), is_auto=is_auto))
            docstring_lines.append(_docstring_entry(declared))
        function.__dict__["__signature__"] = signature.replace(parameters=parameters)
        function.__doc__ = "\n".join(docstring_lines)
        return function

    return decorate


def _keyword(declared: Declared, annotation: Any, *, is_auto: bool) -> inspect.Parameter:
    """Return an option as a keyword-only parameter of `auto` if `is_auto`, and otherwise of `restore`."""
    default = declared.default
    if default is None and not is_auto:  # where `auto` would choose a value, `restore` may have a fixed default
        default = declared.option.method_default
    return inspect.Parameter(declared.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _docstring_entry(declared: Declared) -> str:
    """Return an option's keyword, flag and help as an indented paragraph."""
    text = f"{declared.name} ({declared.flag}): {declared.option.help}"
    return textwrap.fill(text, _DOCSTRING_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)


def require_known(options: Mapping[str, object], *, is_auto: bool) -> None:
    """Raise `TypeError` for a keyword that is not an option, as Python would for an ordinary function."""
    known = {declared.name for declared in python_options(is_auto=is_auto)}
    unknown = sorted(options.keys() - known)
    if unknown:
        function_name = "auto" if is_auto else "restore"
        raise TypeError(f"{function_name}() got an unexpected keyword argument {unknown[0]!r}")
