"""The command line. Nothing here imports NumPy until a command has work to do."""

import gc
import os
import signal
import sys

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def main() -> None:
    # The cores go to files, tiles and our own kernels; a BLAS pool would only slow the start and spin against them.
    os.environ.update(dict.fromkeys(_BLAS_THREADS, "1"))
    # A job scheduler's SIGTERM gets the same orderly end as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.default_int_handler)  # Ctrl-Break, which is how a parent asks there
    # Most objects are made by imports and live for ever, so looking for cycles as often as usual is wasted time.
    gc.set_threshold(50_000)
    try:
        from restore_cli.cli.app import app
        from restore_cli.cli.wildcards import expand_wildcards

        # Typer would build the options of every command first.
        named = [command for command in app.registered_commands if [command.name] == sys.argv[1:2]]
        app.registered_commands = named or app.registered_commands
        arguments = expand_wildcards(sys.argv[1:]) if sys.platform == "win32" else sys.argv[1:]
        app(arguments, prog_name="restore")
    except KeyboardInterrupt:
        raise SystemExit(130) from None
    finally:
        gc.freeze()
