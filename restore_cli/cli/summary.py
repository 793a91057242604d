"""The closing words of a run."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from restore_cli.cli.quoting import command_line
from restore_cli.cli.status import counted, duration
from restore_cli.cli.terminal import Terminal, table
from restore_cli.jobs.outcome import Outcome

_MOST_ROWS = 30


def summarise_file(outcome: Outcome, terminal: Terminal) -> None:
    job, figures = outcome.job, outcome.figures
    if outcome.status == "skipped":
        terminal.note(f"{job.output} is already finished.", label="skipped")
    if not outcome.is_restored:
        return
    colour = "green" if not _needs_a_look(outcome) else "yellow"
    terminal.note(f"{job.input} -> {job.output} in {duration(figures['seconds'])}", label="restored", colour=colour)
    effort = f"{counted(figures['iterations'], 'step')} ({figures['inner_iterations']} inner)"
    if first_order := figures.get("first_order_steps"):
        effort = f"{first_order} first-order steps" + (f", then {effort}" if figures["newton_steps"] else "")
    if figures["solves"] > 1:
        effort += f" in {figures['solves']} solves"
    rows = [(figures["method"], f"{outcome.status}, {effort}")]
    rows.append(("review", "{verdict}: {reason}".format(**figures["review"])))
    rows += [(key, f"{figures[key]:.3g}") for key in ("weight", "noise") if key in figures]
    if estimate := figures.get("psf_estimate"):
        rows += [("PSF", estimate["summary"]), ("saved as", str(estimate["file"]))]
    if "psf_grid" in figures:
        rows.append(("PSF grid", " x ".join(map(str, figures["psf_grid"])) + " nodes"))
    if "fitted_na" in figures:
        rows.append(("aperture", f"{figures['fitted_na']:g}, fitted"))
    if camera := figures.get("camera"):
        rows.append(("camera", _camera(camera) + ", in the first channel" * ("cameras" in figures)))
    if "background" in figures:
        rows.append(("background", f"{figures['background']:.5g} at the centre"))
    if (flaws := figures.get("flaws")) is not None:
        rows.append(("left out", _flaws(flaws)))
    if "stars" in figures:
        rows.append(("stars", f"{sum(figures['stars']):,} fitted as points"))
    if "target_fwhm" in figures:
        rows.append(("target", f"{figures['target_fwhm']:.3g} pixels wide at half its height"))
    if "refined" in figures:
        rows.append(("refined", "by the scene's repeated patches, beyond the method's own result"))
    if "gap" in figures:
        rows.append(("gap", _gap(figures)))
    if "psnr" in figures:
        rows.append(("PSNR", f"{figures['input_psnr']:.2f} dB -> {figures['psnr']:.2f} dB"))
    rows += [(name, str(path)) for name, path in (("log", job.log), ("report", job.report)) if path]
    terminal.note(*(f"  {line}" for line in table(rows)))
    if "auto" in figures:
        _explain(outcome, terminal)


def summarise_batch(outcomes: Sequence[Outcome], seconds: float, terminal: Terminal) -> None:
    """A long batch lists only the files that need a look."""
    listed = sorted(outcomes, key=lambda outcome: outcome.job.input)
    if len(listed) > _MOST_ROWS:
        listed = [outcome for outcome in listed if _needs_a_look(outcome)]
    rows = [_row(outcome) for outcome in listed[:_MOST_ROWS]]
    if headings := list(dict.fromkeys(heading for row in rows for heading in row)):
        terminal.note(*table([headings, *([row.get(heading, "") for heading in headings] for row in rows)]))
    if len(listed) > _MOST_ROWS:
        terminal.note(f"and {len(listed) - _MOST_ROWS} more; --json lists every file")
    tally = Counter("restored" if outcome.is_restored else outcome.status for outcome in outcomes)
    words = {"exists": "left as they were", "skipped": "already finished"}
    counts = ", ".join(f"{count} {words.get(status, status)}" for status, count in tally.most_common())
    colour = "red" if tally.keys() & {"failed", "exists"} else "green"
    terminal.note(f"{counts} in {duration(seconds)}", label=f"{counted(len(outcomes), 'file')}:", colour=colour)


def _needs_a_look(outcome: Outcome) -> bool:
    is_doubtful = outcome.is_restored and outcome.figures["review"]["verdict"] == "doubtful"
    return is_doubtful or outcome.status not in ("converged", "skipped", "exists")


def _explain(outcome: Outcome, terminal: Terminal) -> None:
    auto, job = outcome.figures["auto"], outcome.job
    rows = [(choice["topic"], choice["value"], f"as {choice['reason']}") for choice in auto["choices"]]
    terminal.note("", label="auto chose")
    terminal.note(*(f"  {line}" for line in table(rows)))
    source = f"./{job.input}" if str(job.input).startswith("-") else str(job.input)
    terminal.note("", label="the same picture comes from")
    terminal.note("  " + command_line(["restore", *auto["arguments"], source, "-o", str(job.output)]))


def _camera(camera: dict[str, Any]) -> str:
    origin = {"given": "given", "header": "from the header", "picture": "measured", "assumed": "a guess"}
    gain = f"gain {camera['gain']:.3g} ({origin[camera['source']]})"
    return f"{gain}, read noise {camera['read_noise']:.3g}, offset {camera['offset']:.5g}"


def _flaws(counts: dict[str, int]) -> str:
    names = {"clipped": "clipped", "margin": "in a margin", "hot_or_dead": "hot or dead"}
    return "pixels: " + ", ".join(f"{counts.get(kind, 0):,} {name}" for kind, name in names.items())


def _gap(figures: dict[str, Any]) -> str:
    gap = f"{figures['gap']:.1e}"
    if figures["gap_per_tile"]:
        return f"{gap} per tile; only --tile off can certify the whole picture"
    if not figures["certified"]:
        return f"{gap}, not certified"
    return f"{gap}, certified" if figures["dtype"].startswith("float") else f"{gap}, certified before rounding"


def _row(outcome: Outcome) -> dict[str, Any]:
    figures, row = outcome.figures, {"input": str(outcome.job.input), "status": outcome.status}
    if not outcome.is_restored:
        return row
    chosen = "weight" if "weight" in figures else "noise"
    if "auto" in figures:
        row |= {"scene": figures["auto"]["scene"], "method": figures["method"]}
    row |= {chosen: f"{figures[chosen]:.3g}", "steps": figures["iterations"], "time": duration(figures["seconds"])}
    row["review"] = figures["review"]["verdict"]
    if "psnr" in figures:
        row["PSNR"] = f"{figures['psnr']:.2f}"
    return row | {"output": str(outcome.job.output)}
