"""Print the summary at the end of a run. It fits a screen of 24 lines, unless `--verbose` asks for everything.

Each file ends in an `Outcome`. Its `figures` are the fields of the file's line of `--json` (see docs/log.md), and its
`status` is one of these:

    converged, iteration-limit, stalled   the file was restored, and its worst solve ended in this way
    skipped                               `--resume` found the output finished
    exists                                an output was in the way, and was left as it was
    failed                                an error stopped the file

Only a restored file has a verdict: improved, unchanged or doubtful. The verdict is printed last, so that it stands just
above the prompt. Under `--if-doubtful fail`, a doubtful result is withheld, which means that it is not saved.
"""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from restore_cli.cli.quoting import command_line
from restore_cli.cli.status import duration
from restore_cli.cli.terminal import Terminal, printable, table, width_of
from restore_cli.jobs import facts
from restore_cli.jobs.outcome import Outcome

_MOST_FILES_LISTED = 8  # so that a batch's summary fits a screen
_TABLE_WIDTH = 80  # columns; long names are cut at the front to keep a batch's table within this width
_SHORTEST_NAME = 20  # columns
_HEADINGS = (
    "input",
    "scene",
    "method",
    "status",
    "steps",
    "weight",
    "noise",
    "time",
    "flux",
    "PSNR",
    "verdict",
    "output",
)
_VERDICT_COLOURS = {"improved": "green", "unchanged": "cyan", "doubtful": "yellow"}
# The tally is a batch's last line, such as "9 improved, 1 failed".
_TALLY_WORDS = {"exists": "left as they were", "skipped": "already finished"}  # in place of these statuses
_TALLY_ORDER = ("improved", "unchanged", "doubtful", "skipped", "exists", "failed")


def summarise_file(outcome: Outcome, terminal: Terminal, page: Path | None = None) -> None:
    """Say what became of a run's only file. `page` is the report, if that is a web page."""
    job = outcome.job
    figures = outcome.figures
    if outcome.status == "skipped":
        about_report = f" The report is {page}." if page else ""
        terminal.note(f"{job.output} is already finished.{about_report}", label="skipped")
    if outcome.verdict is None:  # nothing was restored; run.py has already reported any error or existing output
        return
    _announce_output(outcome, terminal)

    rows = facts.every_row(outcome) if terminal.verbose else facts.main_rows(outcome)
    if page or job.report:
        rows.append(("report", str(page or job.report)))
    terminal.rows(rows)
    is_auto = "auto" in figures  # whether the command was `restore auto`
    if terminal.verbose and is_auto:
        terminal.note("", label="auto chose")  # a label with no text serves as a heading
        terminal.rows(facts.choices_of(outcome))
    if is_auto:
        terminal.note("To repeat this result or to change a choice, run:")
        terminal.command(command_line(job.command(figures["auto"]["arguments"])))
    verdict = ". ".join([figures["review"]["reason"], *facts.if_doubtful_sentences(outcome)])
    terminal.note(verdict, label=f"{outcome.verdict}:", colour=_VERDICT_COLOURS[outcome.verdict])


def summarise_batch(outcomes: Sequence[Outcome], seconds: float, terminal: Terminal, page: Path | None = None) -> None:
    """List the files, and then count each verdict. A long batch lists only the files with a problem."""
    listed = sorted(outcomes, key=lambda outcome: outcome.job.input)
    if len(listed) > _MOST_FILES_LISTED and not terminal.verbose:
        listed = [outcome for outcome in listed if _needs_attention(outcome)][:_MOST_FILES_LISTED]
    rows = [_row(outcome, is_verbose=terminal.verbose) for outcome in listed]
    if rows:
        terminal.unwrapped(*_batch_table(rows, may_shorten=not terminal.verbose))
    if rows and len(rows) < len(outcomes):
        terminal.note(f"and {len(outcomes) - len(rows)} more; --verbose and --json list every file")
    algorithms = {facts.algorithm_of(outcome.figures) for outcome in outcomes if facts.has_solved(outcome)}
    if algorithms:
        terminal.note(f"Solved by {' and '.join(sorted(algorithms))}.")
    # `chosen_type_of` is None unless `auto` has replaced the input's integer type with float32.
    float_count = sum(facts.chosen_type_of(outcome) is not None for outcome in outcomes)
    if float_count:
        terminal.note(
            f"Saved {facts.counted(float_count, 'file')} as float32, as integers would clamp or round the result."
        )
    if page and any(outcome.status != "exists" for outcome in outcomes):
        terminal.note(f"The report is {page}.")

    if any(outcome.status in ("failed", "exists") for outcome in outcomes):
        colour = "red"
    elif any(_needs_attention(outcome) for outcome in outcomes):
        colour = "yellow"
    else:
        colour = "green"
    label = f"{facts.counted(len(outcomes), 'file')}:"
    terminal.note(f"{_tally(outcomes)} in {duration(seconds)}", label=label, colour=colour)


def _announce_output(outcome: Outcome, terminal: Terminal) -> None:
    """Print the first line of a file's summary: whether it was restored, copied or withheld, and how long that took."""
    job = outcome.job
    time_taken = duration(outcome.figures["seconds"])
    colour = "yellow" if _needs_attention(outcome) else "green"
    if outcome.is_withheld:
        terminal.note(f"the result of {job.input} after {time_taken}", label="withheld", colour=colour)
    else:
        label = "copied" if outcome.figures.get("kept_input") else "restored"
        terminal.note(f"{job.input} -> {job.output} in {time_taken}", label=label, colour=colour)


def _batch_table(rows: Sequence[dict[str, str]], *, may_shorten: bool) -> list[str]:
    """Lay out the files' rows as a table, without the columns that no row uses. The first column holds the names."""
    headings = [heading for heading in _HEADINGS if any(heading in row for row in rows)]
    cells = [headings]
    for row in rows:
        cells.append([row.get(heading, "") for heading in headings])
    if may_shorten:
        lines_without_names = table([["", *row[1:]] for row in cells])
        width_taken = max(width_of(line) for line in lines_without_names)
        room = max(_TABLE_WIDTH - width_taken, _SHORTEST_NAME)
        cells = [[_shortened(row[0], room), *row[1:]] for row in cells]
    return table(cells)


def _shortened(name: str, room: int) -> str:
    """Return a name, cut at the front if necessary to fit in `room` columns, as in "...ns/page1.png"."""
    name = printable(name)
    if width_of(name) <= room:
        return name
    while width_of(f"...{name}") > room:
        name = name[1:]
    return f"...{name}"


def _tally(outcomes: Sequence[Outcome]) -> str:
    """Count the files by verdict, or by status if they have none, as in "9 improved, 1 failed"."""
    counts = Counter(outcome.verdict or outcome.status for outcome in outcomes)
    # What was done with the doubtful results. All files have the same `--if-doubtful`, so there is at most one action.
    actions = {_if_doubtful_action(outcome) for outcome in outcomes} - {""}
    phrases = []
    for kind in sorted(counts, key=_TALLY_ORDER.index):
        remark = f" ({actions.pop()})" if kind == "doubtful" and actions else ""
        phrases.append(f"{counts[kind]} {_TALLY_WORDS.get(kind, kind)}{remark}")
    return ", ".join(phrases)


def _if_doubtful_action(outcome: Outcome) -> str:
    """Say what `--if-doubtful` did, if anything."""
    if outcome.is_withheld:
        return "withheld"
    return "input kept" if outcome.figures.get("kept_input") else ""


def _needs_attention(outcome: Outcome) -> bool:
    """Tell whether the user should look at a file: it is doubtful, it failed, or its solve stopped short."""
    return outcome.verdict == "doubtful" or outcome.status not in ("converged", "skipped", "exists")


def _row(outcome: Outcome, *, is_verbose: bool) -> dict[str, str]:
    """Return a file's cells in the batch's table, by their headings."""
    figures = outcome.figures
    name = str(outcome.job.input)
    if outcome.verdict is None:
        return {"input": name, "verdict": outcome.status}
    row = {"input": name}
    if "auto" in figures:
        row["scene"] = figures["auto"]["scene"]
    if is_verbose:
        row |= {"method": figures["method"], "status": outcome.status, "steps": str(figures["iterations"])}
        row |= {key: f"{figures[key]:.3g}" for key in ("weight", "noise") if key in figures}
    row["time"] = duration(figures["seconds"])
    ratios = [ratio for ratio in figures.get("flux_ratio", ()) if ratio is not None]
    if ratios:
        worst_ratio = max(ratios, key=lambda ratio: abs(ratio - 1))  # the channel whose flux has changed the most
        row["flux"] = f"{worst_ratio:.1%}"
    if figures.get("psnr") is not None:
        row["PSNR"] = f"{figures['psnr']:.2f} dB"
    verdict = [outcome.verdict]
    if _if_doubtful_action(outcome):
        verdict.append(_if_doubtful_action(outcome))
    if outcome.stopped_short and not is_verbose:  # a verbose table has a column for the status
        verdict.append(outcome.status)
    row["verdict"] = ", ".join(verdict)
    if is_verbose and not outcome.is_withheld:
        row["output"] = str(outcome.job.output)
    return row
