"""The errors that a user can correct. Each takes one argument: a message that names the cause and the remedy."""

_LONGEST_QUOTATION = 160  # characters of another library's message; two lines of a narrow terminal


class RestoreError(Exception):
    """The base class of every error that this package raises on purpose.

    Example:
        >>> from restore_cli import RestoreError, restore
        >>> try:
        ...     restore([1, 2, 3], "gaussian:2")
        ... except RestoreError as error:
        ...     print(type(error).__name__)
        DataError
    """


class UsageError(RestoreError, ValueError):
    """An option, an argument or a PSF specification is malformed or out of range.

    Example:
        >>> from restore_cli import Nncgm
        >>> Nncgm(weight=-1)
        Traceback (most recent call last):
        restore_cli.errors.UsageError: --weight must be a finite number above 0, not -1.
    """


class DataError(RestoreError, ValueError):
    """An image, a PSF or a mask cannot be read, used or written.

    Example:
        >>> from restore_cli import restore
        >>> restore("photo.png", "gaussian:2")
        Traceback (most recent call last):
        restore_cli.errors.DataError: The image must be an array, not a path. Read it first, as with imageio.v3.imread.
    """


class SolveError(RestoreError, ArithmeticError):
    """The solver's iteration produced numbers that are not finite.

    Example:
        >>> from restore_cli import SolveError
        >>> issubclass(SolveError, ArithmeticError)
        True
    """


class ShortOfMemory(DataError):
    """The work does not fit within the memory limit."""


def cause_of(error: BaseException) -> str:
    """Return another library's error message on one short line, or the error's type if it has no message."""
    one_line = " ".join(str(error).split())
    return one_line[:_LONGEST_QUOTATION] or type(error).__name__
