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
    DONE = 0
    FAILED = 1
    BAD_USAGE = 2
    STOPPED_SHORT = 3
    DOUBTFUL = 4
    INTERRUPTED = 130


def guarded(command: Callable[_Arguments, ExitCode]) -> Callable[_Arguments, None]:
    @functools.wraps(command)
    def run(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> None:
        try:
            code = command(*arguments, **options)
        except BrokenPipeError:
            raise  # whoever read stdout has left, and Typer ends quietly
        except FAILURES as error:
            Terminal().error(explain(error))
            code = ExitCode.BAD_USAGE if isinstance(error, UsageError) else ExitCode.FAILED
        raise typer.Exit(int(code))

    return run
