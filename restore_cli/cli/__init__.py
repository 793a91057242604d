"""The command line. Nothing here imports NumPy until a command has work to do."""

import gc
import os
import signal
import sys

_BLAS_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")

# The number of allocations between garbage collections; a heuristic. Most objects are made by imports and last until
# the exit, so looking for cycles as often as Python does by default would waste time.
_COLLECTION_THRESHOLD = 50_000

_INTERRUPTED = 130  # `ExitCode.INTERRUPTED`, whose module may not have been imported yet when Ctrl-C comes


def main() -> None:
    """Run the `restore` command on this process's arguments, and exit with its code."""
    # The cores are shared out among files, tiles and the threads of our C code. A pool of BLAS threads would compete
    # with that work, and would slow the start.
    os.environ.update(dict.fromkeys(_BLAS_THREAD_VARIABLES, "1"))
    # End in the same orderly way as after Ctrl-C on a job scheduler's SIGTERM, or its Windows counterpart SIGBREAK.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.default_int_handler)
    gc.set_threshold(_COLLECTION_THRESHOLD)
    try:
        _run_app(sys.argv[1:])
    except KeyboardInterrupt:
        raise SystemExit(_INTERRUPTED) from None
    finally:
        gc.freeze()  # so that the interpreter's last collection has nothing to scan


def _run_app(arguments: list[str]) -> None:
    """Import the Typer application, and run it on the words that follow the program's name."""
    from restore_cli.cli.app import app
    from restore_cli.cli.wildcards import expand_wildcards

    # Typer builds the options of every registered command before it runs one, so keep only the one that is named.
    if arguments:
        named = [command for command in app.registered_commands if command.name == arguments[0]]
        if named:
            app.registered_commands = named
    if sys.platform == "win32":
        arguments = expand_wildcards(arguments)
    app(arguments, prog_name="restore")
