"""Rewrite the tables of options in docs/commands.md from the help of the command line.

    python tools/option_tables.py

On the page, each table lies between `<!-- options: NAME -->` and `<!-- end -->`. NAME is a key of `SECTIONS`, or one of
the subcommands in `TOOLS`. A test fails if the page is out of date.
"""

import re
import textwrap
from collections import defaultdict
from pathlib import Path

import typer

from restore_cli.cli.app import app
from restore_cli.cli.commands import GUIDES
from restore_cli.cli.help import Entry, entry_of
from restore_cli.options.declaration import Panel

PAGE = Path(__file__).parents[1] / "docs" / "commands.md"
PAGE_WIDTH = 120  # columns, for text outside the tables

METHODS = [method.name for method in GUIDES]
RESTORING_COMMANDS = ["auto", "sweep", *METHODS]
TOOLS = ["psf", "degrade", "compare", "plot"]

# The tables of the restoring commands, each with the sections of the help that it gathers.
SECTIONS = {
    "blur": [Panel.BLUR],
    "model": [Panel.CHOICES, Panel.MODEL, Panel.PHOTONS],
    "solver": [Panel.SOLVER],
    "steering": [Panel.REGION, Panel.STRENGTH],
    "skies": [Panel.SKIES],
    "pixels": [Panel.PIXELS],
    "output": [Panel.OUTPUT],
    "batches": [Panel.BATCH, Panel.RESOURCES],
    "sweep": [Panel.TRIALS],
}

COMMANDS = typer.main.get_command(app).commands
# A flag in running text. The help always writes four of the flags with a value, so the match includes that value.
_FLAG = re.compile(r"--(?:algorithm|channels|penalty|weight-rule) [a-z-]+|--[a-z][a-z0-9-]*")
_TABLE = re.compile(r"<!-- options: (?P<name>[\w-]+) -->\n.*?<!-- end -->", re.DOTALL)


def entries_of(command: str) -> list[Entry]:
    """Return the rows of a subcommand's help that describe options."""
    return [entry_of(parameter) for parameter in COMMANDS[command].params if parameter.param_type_name == "option"]


def updated(page: str) -> str:
    """Return the text of the page with every table generated afresh."""

    def regenerate(match: re.Match[str]) -> str:
        name = match["name"]
        table = _tool_table(name) if name in TOOLS else _section_table(SECTIONS[name])
        return f"<!-- options: {name} -->\n{table}\n<!-- end -->"

    return _TABLE.sub(regenerate, page)


def _section_table(panels: list[Panel]) -> str:
    """Tabulate the options in some sections of the help. An option has a row for each different explanation."""
    # For example, commands_by_text_by_option["--tol X"]["Stop when ..."] is ["lad", "lmn"].
    commands_by_text_by_option: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for command in RESTORING_COMMANDS:
        for entry in entries_of(command):
            if entry.section in panels:
                commands_by_text_by_option[entry.names][entry.text].append(command)

    lines = ["| option | commands | meaning |", "|---|---|---|"]
    for names, commands_by_text in commands_by_text_by_option.items():
        text_above = ""
        for text, commands in commands_by_text.items():
            lines.append(_row(f"`{names}`", _name_commands(commands), _marked_up(_abridged(text, text_above))))
            text_above = text
    return "\n".join(lines)


def _tool_table(command: str) -> str:
    """Tabulate a tool's own options, and then name those that it shares with the methods."""
    entries_of_a_method = entries_of(METHODS[0])  # the shared options are the same for every method
    lines = ["| option | meaning |", "|---|---|"]
    shared = []
    for entry in entries_of(command):
        if entry in entries_of_a_method:
            shared.append(f"`{entry.names.split()[0]}`")
        else:
            lines.append(_row(f"`{entry.names}`", _marked_up(entry.text)))
    if shared:
        sentence = f"It also takes these options of the methods: {', '.join(shared)}."
        lines += ["", textwrap.fill(sentence, PAGE_WIDTH, break_on_hyphens=False)]
    return "\n".join(lines)


def _abridged(text: str, text_above: str) -> str:
    """Shorten an explanation that differs from the one above it only in its last sentence, which gives the default."""
    explanation, _, last_sentence = text.rpartition(". ")
    if explanation and text_above.startswith(explanation):
        return f"As above. {last_sentence}"
    return text


def _name_commands(commands: list[str]) -> str:
    """List subcommands, with "all" for every restoring command and "methods" for all six methods."""
    if commands == RESTORING_COMMANDS:
        return "all"
    if set(METHODS) <= set(commands):
        commands = [*(command for command in commands if command not in METHODS), "methods"]
    return ", ".join(commands)


def _marked_up(text: str) -> str:
    """Set the flags in a text as code."""
    return _FLAG.sub(r"`\g<0>`", text)


def _row(*cells: str) -> str:
    escaped = [cell.replace("|", r"\|") for cell in cells]
    return f"| {' | '.join(escaped)} |"


if __name__ == "__main__":
    PAGE.write_text(updated(PAGE.read_text(encoding="utf-8")), encoding="utf-8", newline="\n")
