"""What became of one file, in brief."""

from dataclasses import dataclass, field
from statistics import median_low
from typing import Any, Self

from restore_cli.jobs.failures import explain
from restore_cli.jobs.log import Log, strict
from restore_cli.jobs.naming import Job
from restore_cli.pipeline.solve_log import newton_steps

_ALWAYS_LOGGED = ("method", "algorithm", "preconditioner", "psf", "seconds", "shape", "dtype", "warnings", "review")
_SOMETIMES_LOGGED = (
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
    """Tell whether the run was asked for the paper's own algorithm."""
    return any(log.get(section, {}).get("as_published") for section in ("options", "settings"))


@dataclass(frozen=True)
class Outcome:
    """`status` is the log's if the file was restored, and otherwise "skipped", "exists" or "failed".

    A result that `--if-doubtful` kept from being saved counts as restored, with the figure `withheld` or `kept_input`.
    """

    job: Job
    status: str
    figures: dict[str, Any] = field(default_factory=dict)
    error: Exception | None = None

    @classmethod
    def of_log(cls, job: Job, log: Log) -> Self:
        solves = log["solves"]
        steps = [step for solve in solves for step in solve["iterations"]]
        figures = {key: log[key] for key in _ALWAYS_LOGGED + _SOMETIMES_LOGGED if key in log} | {
            "solves": len(solves),
            "iterations": sum(step["iteration"] > 0 for step in steps),
            "inner_iterations": sum(step["inner_iterations"] for step in steps),
        }
        if is_as_published(log):
            figures["as_published"] = True
        for key in ("weight", "noise"):
            if values := [solve[key] for solve in solves if solve[key] is not None]:
                figures[key] = median_low(values)
        if any(step.get("kind") == "first-order" for step in steps):
            figures["newton_steps"] = newton_steps(solves)
            figures["first_order_steps"] = sum(step.get("first_order_iterations", 0) for step in steps)
        if any(solve.get("refined") for solve in solves):
            figures["refined"] = True
        if widths := [solve["target_fwhm"] for solve in solves if "target_fwhm" in solve]:
            figures["target_fwhm"] = widths[0]
        if "background_levels" in log:
            figures["background"] = median_low(log["background_levels"])
        if gaps := [solve["gap"] for solve in solves if "gap" in solve]:
            # The tiles' bounds say nothing of the picture that is blended from them.
            per_tile = len({solve["plane"] for solve in solves}) < len(solves)
            certified = not per_tile and all(solve["certified"] for solve in solves)
            figures |= {"gap": max(gaps), "gap_per_tile": per_tile, "certified": certified}
            figures["newton_steps"] = newton_steps(solves)
        return cls(job, log["status"], figures)

    @classmethod
    def of_failure(cls, job: Job, error: Exception) -> Self:
        # A traceback would keep the file's pixels alive for the rest of the batch.
        error.__traceback__ = error.__context__ = error.__cause__ = None
        return cls(job, "failed", {"error": explain(error, job.input)}, error)

    @property
    def is_restored(self) -> bool:
        return "solves" in self.figures

    @property
    def verdict(self) -> str | None:
        """The review's, if the file was restored in this run."""
        return str(self.figures["review"]["verdict"]) if self.is_restored else None

    @property
    def stopped_short(self) -> bool:
        """Now, or in the earlier run that finished it."""
        status: str = self.status if self.is_restored else self.figures.get("earlier_status", "converged")
        return status != "converged"

    def record(self) -> dict[str, Any]:
        """The line of --json."""
        names = {"input": self.job.input, "output": self.job.output, "log": self.job.log}
        status = "withheld" if self.figures.get("withheld") else self.status
        record: dict[str, Any] = strict(names | {"status": status} | self.figures)
        return record
