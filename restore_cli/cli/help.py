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


class Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        needed = [_names(parameter).rpartition(", ")[2] for parameter in self.params if parameter.required]
        return [*needed, "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write(_page(self.get_usage(ctx), self.help, map(_entry, self.get_params(ctx)), formatter.width))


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


def _names(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return str(parameter.metavar)
    flags = ", ".join([*sorted(parameter.opts, key=len), *parameter.secondary_opts])
    return f"{flags} {parameter.metavar}" if parameter.metavar else flags
