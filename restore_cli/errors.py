"""The failures that a user can mend. Each message names the cause and the remedy."""


class RestoreError(Exception):
    """Base of every error that this package raises on purpose."""


class UsageError(RestoreError, ValueError):
    """An option, argument or PSF specification is malformed or out of range."""


class DataError(RestoreError, ValueError):
    """An image, PSF or mask cannot be read, used or written."""


class SolveError(RestoreError, ArithmeticError):
    """The iteration produced numbers that are not finite."""


class ShortOfMemory(DataError):
    """The work does not fit in the memory given."""


def cause_of(error: BaseException) -> str:
    """Another library's complaint, short enough to quote."""
    return " ".join(str(error).split())[:160] or type(error).__name__
