"""The failures that are the world's doing and not a defect, and how to tell the user of them."""

from pathlib import Path

from restore_cli.errors import RestoreError

FAILURES = (RestoreError, OSError, MemoryError)


class ClusterError(RestoreError):
    """The cluster can do no more work, for this file or any other."""


def explain(error: Exception, subject: Path | None = None) -> str:
    """One message, which names the `subject` if there is one."""
    message = str(error)
    if isinstance(error, MemoryError):
        message = "The memory ran out. Give a lower --memory, so that the tiles are smaller."
    elif isinstance(error, OSError) and error.strerror:
        message = f"{error.filename or 'A file'} cannot be used ({error.strerror}). Check the path and its permissions."
    return message if subject is None or str(subject) in message else f"{subject}: {message}"
