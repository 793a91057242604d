"""The `restore` command and its subcommands."""

from collections.abc import Callable
from typing import Annotated

import typer

from restore_cli.cli import helpers
from restore_cli.cli.auto import auto
from restore_cli.cli.exits import ExitCode, guarded
from restore_cli.cli.help import Command, Group
from restore_cli.cli.methods import GUIDES, command_for
from restore_cli.cli.terminal import Terminal
from restore_cli.version import __version__

app = typer.Typer(
    cls=Group,
    rich_markup_mode=None,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        from restore_cli.kernels import backend

        Terminal().result(f"restore {__version__}, kernels: {backend()}")
        raise typer.Exit


@app.callback()
def restore(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_show_version, is_eager=True, help="Show the version and the kernels in use."
        ),
    ] = False,
) -> None:
    """Deblur images and z-stacks, with their point-spread function (PSF) or without. If in doubt, use auto.

    Example: restore auto photo.jpg
    """


app.command("auto", cls=Command, rich_help_panel="Start here", no_args_is_help=True)(guarded(auto))
for method, guide in GUIDES.items():
    app.command(
        method.name, cls=Command, help=guide.help(method.name), rich_help_panel="Methods", no_args_is_help=True
    )(guarded(command_for(method)))
_HELPERS: list[Callable[..., ExitCode]] = [helpers.psf, helpers.degrade, helpers.compare, helpers.plot]
for helper in _HELPERS:
    app.command(helper.__name__, cls=Command, rich_help_panel="Helpers", no_args_is_help=True)(guarded(helper))
