"""Exit codes, and the one place where a failure becomes a message."""

import functools
from collections.abc import Callable
from enum import IntEnum
from typing import ParamSpec

import typer

from restore_cli.cli.terminal import Terminal
from restore_cli.errors import UsageError
from restore_cli.jobs.failures import FAILURES, explain

_Arguments = ParamSpec("_Arguments")


class ExitCode(IntEnum):
    """The exit codes of every subcommand."""

    DONE = 0
    FAILED = 1  # a file could not be restored, an output already existed, or a score was below --min-psnr
    BAD_USAGE = 2
    STOPPED_SHORT = 3  # under --strict, a solve did not reach its tolerance
    DOUBTFUL = 4  # under --if-doubtful fail, a doubtful result was not saved
    INTERRUPTED = 130  # 128 + SIGINT, as shells report it


def with_exit_handling(command: Callable[_Arguments, ExitCode]) -> Callable[_Arguments, None]:
    """Wrap a subcommand so that it exits with the code it returns, and a failure prints a message and no traceback."""

    @functools.wraps(command)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> None:
        try:
            code = command(*arguments, **options)
        except BrokenPipeError:
            raise  # the reader of stdout has closed it, and Typer then exits quietly
        except FAILURES as error:
            Terminal().error(explain(error))
            code = ExitCode.BAD_USAGE if isinstance(error, UsageError) else ExitCode.FAILED
        raise typer.Exit(int(code))

    return run
