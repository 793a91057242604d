"""The `restore` command and its subcommands."""

from collections.abc import Callable
from typing import Annotated

import typer

from restore_cli.cli import tools
from restore_cli.cli.commands import AUTO_HELP, GUIDES, auto_command, method_command
from restore_cli.cli.exits import ExitCode, with_exit_handling
from restore_cli.cli.help import Command, Group
from restore_cli.cli.sweep import SWEEP_HELP, sweep_command
from restore_cli.cli.terminal import Terminal
from restore_cli.version import __version__

app = typer.Typer(
    cls=Group,
    rich_markup_mode=None,
    add_completion=True,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)


def _show_version(wanted: bool) -> None:
    """Print the version and exit, if `--version` was typed."""
    if wanted:
        from restore_cli.kernels import backend

        Terminal().result(f"restore {__version__}, kernels: {backend()}")
        raise typer.Exit


@app.callback()
def restore(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            callback=_show_version,
            is_eager=True,
            help="Show the version, and which compiled kernels (inner loops) are in use.",
        ),
    ] = False,
) -> None:
    """Deblur images and z-stacks, with or without their point-spread function (PSF), which describes the blur.

    If in doubt, use auto. Add -h after a command for its common options, or --help for all of them.

    Example: restore auto photo.jpg
    """


def _add(name: str, command: Callable[..., ExitCode], section: str, help_text: str | None = None) -> None:
    """Register a subcommand under a section of the main help. Without `help_text`, its docstring is its help."""
    register = app.command(name, cls=Command, help=help_text, rich_help_panel=section, no_args_is_help=True)
    register(with_exit_handling(command))


_add("auto", auto_command(), "Start here", AUTO_HELP)
_add("sweep", sweep_command(), "Start here", SWEEP_HELP)
for method, guide in GUIDES.items():
    _add(method.name, method_command(method), "Methods, for which you give the PSF", guide.help(method.name))
for tool in (tools.psf, tools.degrade, tools.compare, tools.plot):
    _add(tool.__name__, tool, "Tools")
