"""Decide which exceptions end in a message instead of a traceback, and word that message."""

import sys
from pathlib import Path

from restore_cli.errors import RestoreError

_FORESEEN = (RestoreError, OSError, MemoryError)

# The exceptions to catch around the work on one file. Normally that is every exception, so that a bug which one odd
# file triggers cannot end a batch. Under PYTHONDEVMODE=1, only foreseen ones are caught, and a bug shows its traceback.
FAILURES: tuple[type[Exception], ...] = _FORESEEN if sys.flags.dev_mode else (Exception,)


class ClusterError(RestoreError):
    """The cluster can do no more work, for this file or any other."""


def explain(error: Exception, subject: Path | None = None) -> str:
    """Return the message for an exception. If a file is given as `subject`, the message names that file."""
    message = str(error)
    if isinstance(error, MemoryError):
        message = "The memory ran out. Give a lower --memory, so that the tiles are smaller."
    elif isinstance(error, OSError) and error.strerror:
        message = f"{error.filename or 'A file'} cannot be used ({error.strerror}). Check the path and its permissions."
    elif not isinstance(error, _FORESEEN):
        message = f"This is a defect in restore ({error!r}). To see where, run again with PYTHONDEVMODE=1."
    return message if subject is None or str(subject) in message else f"{subject}: {message}"
