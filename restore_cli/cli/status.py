"""Put the progress of a restoration into words, for both the live bars and the plain lines.

The stage "tuning" chooses the weight, which is the factor on the penalty, and the stage "solving" minimises. These two
stages may be split into parts, such as the tiles of each plane. The parts run in parallel, and each part records its
latest steps in its own `Watch`. Only the oldest running part is shown in detail.

A solve's outer iteration takes Newton steps, each of which needs an inner, Krylov iteration. A warm start is a run of
cheap first-order steps before the first Newton step. Refinement is the denoising that may follow a solve.
"""

from dataclasses import dataclass

from restore_cli.methods.outcome import Figures
from restore_cli.pipeline.progress import Progress, Stage, Watch, share_of_descent

# The figures of a solver's step that are shown, in order, by their keys in the log.
_FIGURE_NAMES = {
    "gap": "gap",
    "duality_measure": "duality measure",
    "primal_step": "primal step",
    "dual_step": "dual step",
    "bandwidth": "bandwidth",
    "step_length": "step length",
    "radius": "radius",
    "misfit": "misfit",
    "active_pixels": "pixels at zero",
    "psnr": "PSNR",
}
_INNER_LABEL = "This step"
_SECONDS_WORTH_A_FORECAST = 3  # the least time, both elapsed and left, for a forecast to be shown; a heuristic
_STAGE_PHRASES: dict[Stage, str] = {
    "reading": "Reading the image",
    "inspecting": "Measuring the noise",
    "estimating": "Estimating the PSF",
    "choosing": "Choosing the settings",
    "fitting stars": "Fitting stars",
    "tuning": "Choosing the weight",
    "solving": "Solving",
    "checking": "Checking the result",
    "writing": "Writing the output",
    "reporting": "Drawing the report",
}


@dataclass(frozen=True)
class Bar:
    """One line of progress. `fraction` is None where the end cannot be foreseen."""

    label: str
    fraction: float | None
    text: str = ""
    is_inner: bool = False  # whether it follows the inner iteration, which changes too fast for a plain line

    @property
    def phrase(self) -> str:
        """The label and the text as one phrase."""
        return f"{self.label}, {self.text}" if self.text else self.label


def bars_of(progress: Progress) -> list[Bar]:
    """Return an image's bars: one for the current stage, and then the bars of the stage's oldest running part."""
    stage = progress.stage
    phrase = _STAGE_PHRASES.get(stage, stage.capitalize())
    if stage not in ("tuning", "solving"):
        return [Bar(phrase, progress.fraction or None)]  # at 0, the bar pulses instead of standing empty

    bars = []
    part_label = phrase  # a stage with only one part needs no bar of its own
    if progress.total > 1:
        bars.append(Bar(phrase, progress.fraction, f"{progress.done} of {progress.total} parts done"))
        part_label = "This part"
    watch = _oldest_watch(progress)
    if stage == "tuning":
        return [*bars, _search_bar(part_label, watch)]
    return [*bars, *_solve_bars(part_label, watch)]


def describe_latest_step(progress: Progress) -> str:
    """Describe the solver's latest step by its figures, such as the objective. Before any step, return ""."""
    watch = _oldest_watch(progress)
    if watch is None or not watch.steps:
        return ""
    step = watch.steps[-1]
    objective = f"objective {step.objective:.6g}"
    if progress.total > 1 and "gap" in step.figures:
        # "Certified" means that the duality gap is a proven bound. Omit that word, because it holds for this part only.
        uncertified = {key: value for key, value in step.figures.items() if key != "certified"}
        return "this solve: " + ", ".join([*_phrases(uncertified), objective])
    return ", ".join([*_phrases(step.figures), objective])


def duration(seconds: float) -> str:
    """Format a time, as in "0.25 s", "12.3 s", "2 min 05 s" or "1 h 30 min"."""
    if seconds < 1:
        return f"{seconds:.2f} s"
    if seconds < 60:
        return f"{seconds:.1f} s"
    minutes, whole_seconds = divmod(round(seconds), 60)
    if minutes < 60:
        return f"{minutes} min {whole_seconds:02} s"
    hours, minutes = divmod(minutes, 60)
    return f"{hours} h {minutes:02} min"


def elapsed_and_left(seconds: float, left: float) -> str:
    """Format the elapsed seconds, followed by the seconds `left` once that estimate is worth showing."""
    if seconds > _SECONDS_WORTH_A_FORECAST and left > _SECONDS_WORTH_A_FORECAST:
        return f"{duration(seconds)}, about {duration(left)} left"
    return duration(seconds)


def _oldest_watch(progress: Progress) -> Watch | None:
    watches = progress.watches
    return watches[0] if watches else None


def _search_bar(label: str, watch: Watch | None) -> Bar:
    """Return the bar for the search for a weight."""
    if not (watch and watch.trials):
        return Bar(label, None, "sampling the image")
    weight, _ = watch.trials[-1]
    return Bar(label, None, f"trial {len(watch.trials)}, weight {weight:.3g}")


def _solve_bars(label: str, watch: Watch | None) -> list[Bar]:
    """Return the two bars of a solve: one for the outer iteration, and one for the inner iteration or refinement."""
    if watch and watch.refinement:
        done, total = watch.refinement
        return [_outer_bar(label, watch), Bar("Refining", done / total, f"round {done} of {total}")]
    if watch and watch.begun:
        return [_outer_bar(label, watch), _inner_bar(watch)]
    return [Bar(label, None, "setting up"), Bar(_INNER_LABEL, None, is_inner=True)]


def _outer_bar(label: str, watch: Watch) -> Bar:
    """Return the bar for a solve's outer iteration. Its step 0 is the warm start."""
    if not watch.steps:
        return Bar(label, 0.0, "taking first-order steps" if watch.first_order_run else "taking the first step")
    step = watch.steps[-1]
    is_warm_start = step.iteration == 0
    # The first-order algorithm goes on after it has met its tolerance (`watch.target`), until the image stops changing.
    is_settling = step.figures.get("kind") == "first-order" and not is_warm_start and step.residual <= watch.target
    aim = "until the image settles" if is_settling else f"aiming for {watch.target:.0e}"
    name = "warm start" if is_warm_start else f"step {step.iteration}"
    return Bar(label, watch.fraction, f"{name}, residual {step.residual:.1e} ({aim})")


def _inner_bar(watch: Watch) -> Bar:
    """Return the bar for the work within the present step: a Krylov iteration, or a round of first-order steps."""
    if watch.krylov:
        iteration, residual, target = watch.krylov
        text = f"iteration {iteration}, residual {residual:.1e} (aiming for {target:.0e})"
        # The residual is relative, so it falls from 1. The bar shows how much of the fall to `target` is done.
        return Bar(_INNER_LABEL, share_of_descent(1, residual, target), text, is_inner=True)
    if watch.first_order_run:
        done, total = watch.first_order_run
        return Bar(_INNER_LABEL, done / total, f"first-order step {done} of {total}", is_inner=True)
    return Bar(_INNER_LABEL, None, is_inner=True)


def _phrases(figures: Figures) -> list[str]:
    """Return a phrase, such as "PSNR 27.5 dB", for each of a step's figures that is worth showing."""
    phrases = []
    for key, name in _FIGURE_NAMES.items():
        value = figures.get(key)
        if value is None:
            continue
        phrase = f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}"
        if key == "psnr":
            phrase += " dB"
        if key == "gap" and "certified" in figures:
            phrase += " (certified)" if figures["certified"] else " (not certified)"
        phrases.append(phrase)
    return phrases
