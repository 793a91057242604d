"""Format the help as plain columns in sections, which is shorter than Typer's boxes and needs no import of Rich.

Typer does not export the types of its contexts, formatters and parameters, so they are annotated as `Any`. A panel is a
group of related options, which the help shows as one section.
"""

import inspect
import os
import textwrap
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

from typer.core import TyperCommand, TyperGroup

from restore_cli.cli.terminal import styled
from restore_cli.options.declaration import Panel

_WIDEST_NAME_COLUMN = 26  # columns; longer names push the first line of their explanation to the right
_MOST_PARAMETERS_UNABRIDGED = 20  # for a command with no more parameters than this, -h shows the full help
_WANTS_ALL = "restore.wants_all_options"  # a key in the context's `meta`, whose value is True if --help was typed
_GENERAL = "General"  # the section of the options that have no panel

# The options that -h shows, if the command has them. The texts are short, so that the page fits a screen of 80 by 24.
_COMMON_OPTIONS = {
    "--psf": "Give the blur: a file, a shape like disk:4, or blind.",
    "--scene": "Name the scene: photo, sky, planet or fluorescence.",
    "--vary": "Try each of these values of an option.",
    "--weight": "Set the smoothness: 2x is smoother, and 0.5x sharper.",
    "--amount": "Blend from the input (0) to the full result (1).",
    "--region": "Restore only this box, or the pixels of a mask.",
    "--crop": None,  # None selects the full help, since `sweep` gives --crop another meaning
    "--if-doubtful": "Handle a doubtful result: write, keep-input or fail.",
    "--output": "Write the output to this path.",
    "--report": "Compare input and result in a web page, FILE.html.",
    "--verbose": "Show every figure, choice and file in the summary.",
    "--resume": "Skip the files that are already finished.",
    "--overwrite": "Replace earlier outputs.",
}


class Entry(NamedTuple):
    """One row of the help: an argument, an option or a subcommand."""

    section: str
    names: str  # such as "-o, --output PATH"
    text: str


_HELP_ENTRY = Entry(_GENERAL, "-h, --help", "-h shows the common options, and --help shows all of them.")


class Command(TyperCommand):
    """A subcommand. `--help` lists all its options, whereas `-h` or no argument at all lists the common ones."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Note whether `--help` was typed, because Typer does not say which of the two flags asked for the help."""
        ctx.meta[_WANTS_ALL] = "--help" in args
        return super().parse_args(ctx, args)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        """Return the words of the usage line: each required parameter by its longest name, and then [OPTIONS]."""
        # The split turns "-o, --output FILE" into "--output FILE".
        required = [_names(parameter).split(", ")[-1] for parameter in self.params if parameter.required]
        return [*required, "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Write the full help, or the short help if the command has many options and `--help` was not typed."""
        usage = self.get_usage(ctx)
        if len(self.params) <= _MOST_PARAMETERS_UNABRIDGED:
            entries = [entry_of(parameter) for parameter in self.get_params(ctx)]
            formatter.write(_page(usage, _paragraphs(self.help), entries, formatter.width))
        elif ctx.meta.get(_WANTS_ALL):
            entries = [entry_of(parameter) for parameter in self.params]
            formatter.write(_page(usage, _paragraphs(self.help), [*entries, _HELP_ENTRY], formatter.width))
        else:
            summary, *others = _paragraphs(self.help)
            examples = [paragraph for paragraph in others if _is_example(paragraph)]
            page = _page(usage, [summary, *examples], _common_entries(self.params), formatter.width)
            formatter.write(f"{page}\n\nTo see all the options, run {ctx.command_path} --help")


class Group(TyperGroup):
    """The `restore` command itself, whose help lists the subcommands."""

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        """Find the subcommand that was typed, or explain that one is needed if the first word is a file's name."""
        if args[0] not in self.commands and os.path.exists(args[0]):  # noqa: PTH110 (Path.exists can raise)
            ctx.fail("A command must come before the image. If in doubt, run: restore auto IMAGE")
        return super().resolve_command(ctx, args)

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Write the first line of each subcommand's help, and then the general options."""
        commands: dict[str, Any] = dict(self.commands)
        entries = []
        for name, command in commands.items():
            entries.append(Entry(command.rich_help_panel, name, command.help.splitlines()[0]))
        entries += [entry_of(parameter) for parameter in self.get_params(ctx)]
        formatter.write(_page(self.get_usage(ctx), _paragraphs(self.help), entries, formatter.width))


def entry_of(parameter: Any) -> Entry:
    """Return the row of the full help for one of Typer's parameters, with its default if it takes a value."""
    text = parameter.help or ""
    if parameter.metavar and isinstance(parameter.default, str | int | float):
        text += f" The default is {parameter.default}."
    if _is_argument(parameter):
        return Entry("Arguments", _names(parameter), text)
    section = getattr(parameter, "rich_help_panel", None) or _GENERAL
    return Entry(section, _names(parameter), text)


def _common_entries(parameters: list[Any]) -> list[Entry]:
    """Return the rows for `-h`: the arguments and then the common options, all in one section."""
    section = "Common options"
    entries = [Entry(section, _names(parameter), parameter.help) for parameter in parameters if _is_argument(parameter)]
    for flag, text in _COMMON_OPTIONS.items():
        for parameter in parameters:
            if flag in parameter.opts:
                entries.append(Entry(section, _names(parameter), text or parameter.help))
    return entries


def _page(usage: str, paragraphs: Iterable[str], entries: Iterable[Entry], width: int) -> str:
    """Lay out a page of help that is `width` columns wide: the usage, the paragraphs, and the entries by section."""
    blocks = [usage]
    for paragraph in paragraphs:
        blocks.append(paragraph if _is_example(paragraph) else _wrap(paragraph, width))

    sections = defaultdict(list)
    widest_label = 0
    for entry in entries:
        label = f"  {entry.names}  "
        sections[entry.section].append((label, entry.text))
        widest_label = max(widest_label, len(label))
    name_width = min(widest_label, _WIDEST_NAME_COLUMN)

    for section in sorted(sections, key=_rank_of):
        lines = [styled(f"{section}:", "cyan")]
        for label, text in sections[section]:
            lines.append(_wrap(text, width, first_indent=label.ljust(name_width), indent=" " * name_width))
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def _wrap(text: str, width: int, first_indent: str = "", indent: str = "") -> str:
    """Wrap text, but never at a hyphen, so that a flag can be copied in one piece."""
    return textwrap.fill(text, width, initial_indent=first_indent, subsequent_indent=indent, break_on_hyphens=False)


def _rank_of(section: str) -> int:
    """Rank a section: arguments and subcommands come first, then the panels of options, and "General" last."""
    order = [*Panel, _GENERAL]
    return order.index(section) if section in order else -1


def _names(parameter: Any) -> str:
    """Return how a parameter is typed, such as "INPUT..." or "-o, --output PATH"."""
    if _is_argument(parameter):
        return str(parameter.metavar)
    flags = ", ".join([*sorted(parameter.opts, key=len), *parameter.secondary_opts])
    return f"{flags} {parameter.metavar}" if parameter.metavar else flags


def _paragraphs(description: str | None) -> list[str]:
    return inspect.cleandoc(description or "").split("\n\n")


def _is_example(paragraph: str) -> bool:
    return paragraph.startswith("Example:")


def _is_argument(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "argument")
