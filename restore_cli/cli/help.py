"""Help in plain grouped columns: shorter than Typer's boxes, and quick, as it needs no Rich.

Typer does not export the types of its contexts, formatters and parameters, hence `Any`.
"""

import inspect
import os
import textwrap
from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any

from typer.core import TyperCommand, TyperGroup

from restore_cli.cli.terminal import styled
from restore_cli.options.declaration import Panel

_NAME_COLUMN = 26

# What -h shows, in a line each so that it fits a screen of 80 by 24. A command shows those of them that it has.
_COMMON_OPTIONS = {
    "--psf": "The blur: a file, a shape such as disk:4, or blind.",
    "--scene": "photo, sky, planet or fluorescence.",
    "--vary": "Try each of these values.",
    "--weight": "Larger is smoother. 2x doubles the automatic weight.",
    "--amount": "How much of the change to keep, from 0 to 1.",
    "--region": "Restore only this box, or a mask's pixels.",
    "--crop": "Save only the region.",
    "--if-doubtful": "write, keep-input or fail.",
    "--output": "The file or directory to write.",
    "--report": "Show before and after in a web page, FILE.html.",
    "--verbose": "Show every figure, choice and file.",
    "--resume": "Skip the files that are already finished.",
    "--overwrite": "Replace earlier outputs.",
}
_MOST_OPTIONS_UNABRIDGED = 15  # a command with no more than this shows them all under -h too
_WANTS_ALL = "restore.wants_all_options"  # a key of the context's `meta`
_HELP_ENTRY = ("General", "-h, --help", "Show the common options, or with --help all of them.")


class Command(TyperCommand):
    """A subcommand. `--help` lists all its options, whereas `-h` or no argument at all lists the common ones."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta[_WANTS_ALL] = "--help" in args
        return super().parse_args(ctx, args)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        needed = [_names(parameter).rpartition(", ")[2] for parameter in self.params if parameter.required]
        return [*needed, "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        usage, width = self.get_usage(ctx), formatter.width
        if len(self.params) <= _MOST_OPTIONS_UNABRIDGED:
            formatter.write(_page(usage, self.help, map(_entry, self.get_params(ctx)), width))
        elif ctx.meta.get(_WANTS_ALL):
            formatter.write(_page(usage, self.help, [*map(_entry, self.params), _HELP_ENTRY], width))
        else:
            paragraphs = inspect.cleandoc(self.help or "").split("\n\n")
            brief = [paragraphs[0], *(text for text in paragraphs if text.startswith("Example:"))]
            page = _page(usage, "\n\n".join(brief), _common_entries(self.params), width)
            formatter.write(f"{page}\n\nFor all the options: {ctx.command_path} --help")


class Group(TyperGroup):
    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if args[0] not in self.commands and os.path.exists(args[0]):  # noqa: PTH110 (it never raises)
            ctx.fail("A command must come before the picture. If in doubt: restore auto PICTURE")
        return super().resolve_command(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        commands: dict[str, Any] = dict(self.commands)
        entries = [(command.rich_help_panel, name, command.help.splitlines()[0]) for name, command in commands.items()]
        entries += map(_entry, self.get_params(ctx))
        formatter.write(_page(self.get_usage(ctx), self.help, entries, formatter.width))


def _page(usage: str, description: str | None, entries: Iterable[tuple[str, str, str]], width: int) -> str:
    wrap = partial(textwrap.fill, width=width, break_on_hyphens=False)  # so that options and examples can be copied
    paragraphs = inspect.cleandoc(description or "").split("\n\n")
    blocks = [usage, *(text if text.startswith("Example:") else wrap(text) for text in paragraphs)]
    sections = defaultdict(list)
    for section, names, text in entries:
        sections[section].append((f"  {names}  ", text))
    column = min(_NAME_COLUMN, max(len(names) for rows in sections.values() for names, _ in rows))
    for section in sorted(sections, key=_place_of):
        rows = sections[section]
        lines = [wrap(text, initial_indent=names.ljust(column), subsequent_indent=" " * column) for names, text in rows]
        blocks.append("\n".join([styled(f"{section}:", "cyan"), *lines]))
    return "\n\n".join(blocks)


def _place_of(section: str) -> int:
    """Rank a section of the help. Those that are no panel of options come first, in their own order, but for one."""
    order = [*Panel, "General"]
    return order.index(section) if section in order else -1


def _entry(parameter: Any) -> tuple[str, str, str]:
    """Its section, its names and its explanation."""
    text, default = parameter.help or "", parameter.default
    if parameter.metavar and isinstance(default, str | int | float):
        text += f" [{default}]"
    if parameter.param_type_name == "argument":
        return "Arguments", _names(parameter), text
    return getattr(parameter, "rich_help_panel", None) or "General", _names(parameter), text


def _common_entries(parameters: list[Any]) -> list[tuple[str, str, str]]:
    """Return the entries for `-h`: the arguments and then the common options, all in one section."""
    rows = [(_names(each), each.help) for each in parameters if each.param_type_name == "argument"]
    rows += [(_names(each), text) for flag, text in _COMMON_OPTIONS.items() for each in parameters if flag in each.opts]
    return [("Common options", names, text) for names, text in rows]


def _names(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return str(parameter.metavar)
    flags = ", ".join([*sorted(parameter.opts, key=len), *parameter.secondary_opts])
    return f"{flags} {parameter.metavar}" if parameter.metavar else flags
