"""Summarise what became of one file, for the terminal, `--json` and the web page.

A job is one input with the paths of its outputs. A solve is one run of the solver, on one tile (piece) of a plane or
volume. The "figures" are the values in a file's line of `--json`.
"""

from dataclasses import dataclass, field
from statistics import median_low
from typing import Any, Self

from restore_cli.jobs.failures import explain
from restore_cli.jobs.log import Log, json_safe
from restore_cli.jobs.naming import Job
from restore_cli.pipeline.solve_log import newton_steps

# The entries of a log that an outcome copies, where the log has them.
_COPIED_KEYS = (
    "method",
    "algorithm",
    "preconditioner",
    "psf",
    "seconds",
    "shape",
    "dtype",
    "warnings",
    "review",
    "psnr",
    "input_psnr",
    "camera",
    "cameras",
    "flaws",
    "psf_estimate",
    "auto",
    "stars",
    "catalog",
    "starless",
    "psf_grid",
    "fitted_na",
    "confidence",
    "flux_ratio",
    "withheld",
    "kept_input",
)


def is_as_published(log: Log) -> bool:
    """Tell whether the run had `--as-published`, which selects the algorithm as the method's paper gives it."""
    return any(log.get(section, {}).get("as_published") for section in ("options", "settings"))


@dataclass(frozen=True)
class Outcome:
    """What became of one job.

    A file counts as restored even if `--if-doubtful` rejected its result. Its figures then include `withheld` or
    `kept_input`.
    """

    job: Job
    status: str  # the log's status, or "skipped" (by --resume), "exists" (an existing output was kept) or "failed"
    figures: dict[str, Any] = field(default_factory=dict)  # by the keys of `--json`, which docs/log.md describes
    error: Exception | None = None

    @classmethod
    def of_log(cls, job: Job, log: Log) -> Self:
        """Summarise a restored file from its log, with totals and medians over its solves."""
        solves = log["solves"]
        steps = [step for solve in solves for step in solve["iterations"]]
        figures = {key: log[key] for key in _COPIED_KEYS if key in log}
        figures["solves"] = len(solves)
        figures["iterations"] = sum(step["iteration"] > 0 for step in steps)  # step 0 is a warm start
        figures["inner_iterations"] = sum(step["inner_iterations"] for step in steps)
        if is_as_published(log):
            figures["as_published"] = True
        for key in ("weight", "noise"):
            values = [solve[key] for solve in solves if solve[key] is not None]
            if values:
                figures[key] = median_low(values)
        if any(step.get("kind") == "first-order" for step in steps):
            figures["newton_steps"] = newton_steps(solves)
            figures["first_order_steps"] = sum(step.get("first_order_iterations", 0) for step in steps)
        if any(solve.get("refined") for solve in solves):
            figures["refined"] = True
        target_widths = [solve["target_fwhm"] for solve in solves if "target_fwhm" in solve]
        if target_widths:
            figures["target_fwhm"] = target_widths[0]
        if "background_levels" in log:
            figures["background"] = median_low(log["background_levels"])
        return cls(job, log["status"], figures | _gap_figures(solves))

    @classmethod
    def of_failure(cls, job: Job, error: Exception) -> Self:
        """Record a job's failure, with its message as the figure `error`."""
        # A traceback would keep the file's pixels alive for the rest of the batch.
        error.__traceback__ = error.__context__ = error.__cause__ = None
        return cls(job, "failed", {"error": explain(error, job.input)}, error)

    @property
    def is_restored(self) -> bool:
        """Whether the file went through the pipeline in this run."""
        return "solves" in self.figures

    @property
    def is_withheld(self) -> bool:
        """Whether the result was doubtful, and `--if-doubtful fail` kept it from being saved."""
        return bool(self.figures.get("withheld"))

    @property
    def verdict(self) -> str | None:
        """The final check's "improved", "unchanged" or "doubtful", or None if the file was not restored in this run."""
        return str(self.figures["review"]["verdict"]) if self.is_restored else None

    @property
    def stopped_short(self) -> bool:
        """Whether a solve ended before it converged, in this run or in the earlier one that `--resume` found."""
        status: str = self.status if self.is_restored else self.figures.get("earlier_status", "converged")
        return status != "converged"

    def record(self) -> dict[str, Any]:
        """Return the file's line of `--json`."""
        names = {"input": self.job.input, "output": self.job.output, "log": self.job.log}
        status = "withheld" if self.is_withheld else self.status
        record: dict[str, Any] = json_safe(names | {"status": status} | self.figures)
        return record


def _gap_figures(solves: list[Log]) -> dict[str, Any]:
    """Return the figures about the duality gap, or none if the method computes no gap."""
    gaps = [solve["gap"] for solve in solves if "gap" in solve]
    if not gaps:
        return {}
    # A gap bounds how far a solve's objective is above its minimum. The gaps of separate tiles prove nothing about the
    # image that is blended from them. An image is tiled if some plane has more than one solve.
    is_tiled = len({solve["plane"] for solve in solves}) < len(solves)
    return {
        "gap": max(gaps),
        "gap_per_tile": is_tiled,
        "certified": not is_tiled and all(solve["certified"] for solve in solves),
        "newton_steps": newton_steps(solves),
    }
