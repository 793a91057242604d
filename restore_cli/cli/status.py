"""Puts the state of a restoration into words, for the live display and for plain lines alike."""

from dataclasses import dataclass

from restore_cli.jobs.facts import counted as counted
from restore_cli.methods.outcome import Figures
from restore_cli.pipeline.progress import Progress, Stage, Watch, share_of_descent

_FIGURES = ("gap", "duality_measure", "primal_step", "dual_step", "bandwidth", "step_length", "radius", "misfit")
_FIGURE_NAMES = {key: key.replace("_", " ") for key in _FIGURES} | {"active_pixels": "pixels at zero", "psnr": "PSNR"}
_INNER = "This step"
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
    is_inner: bool = False  # it changes too fast for a plain line

    @property
    def phrase(self) -> str:
        return f"{self.label}, {self.text}" if self.text else self.label


def bars_of(progress: Progress) -> list[Bar]:
    """Return the stage's own bar if it has several parts, and then those of its oldest running part."""
    stage, watch = progress.stage, next(iter(progress.watches), None)
    phrase = _STAGE_PHRASES.get(stage, stage.capitalize())
    if stage not in ("tuning", "solving"):
        return [Bar(phrase, progress.fraction or None)]
    has_parts = progress.total > 1
    bars = [Bar(phrase, progress.fraction, f"{progress.done} of {progress.total} parts done")] if has_parts else []
    label = "This part" if has_parts else phrase
    if stage == "tuning":
        return [*bars, _search_bar(label, watch)]
    if watch and watch.refinement:
        done, total = watch.refinement
        return [*bars, _outer_bar(label, watch), Bar("Refining", done / total, f"round {done} of {total}")]
    if watch and watch.begun:
        return [*bars, _outer_bar(label, watch), _inner_bar(watch)]
    return [*bars, Bar(label, None, "setting up"), Bar(_INNER, None, is_inner=True)]


def figures_of(progress: Progress) -> str:
    """What the method itself reports of its last step."""
    steps = next((watch.steps for watch in progress.watches), [])
    if not steps:
        return ""
    figures = steps[-1].figures
    objective = f"objective {steps[-1].objective:.6g}"
    if progress.total > 1 and "gap" in figures:  # one part's certificate says nothing of the image
        uncertified = {key: value for key, value in figures.items() if key != "certified"}
        return "this solve: " + ", ".join([*_phrases(uncertified), objective])
    return ", ".join([*_phrases(figures), objective])


def duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.2f} s" if seconds < 1 else f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest:02} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60:02} min"


def timing(seconds: float, left: float) -> str:
    """The time gone, and the time left once that is worth knowing."""
    return duration(seconds) + (f", about {duration(left)} left" if seconds > 3 and left > 3 else "")


def _search_bar(label: str, watch: Watch | None) -> Bar:
    if not (watch and watch.trials):
        return Bar(label, None, "sampling the image")
    weight, _ = watch.trials[-1]
    return Bar(label, None, f"trial {len(watch.trials)}, weight {weight:.3g}")


def _outer_bar(label: str, watch: Watch) -> Bar:
    if not watch.steps:
        return Bar(label, 0.0, "taking first-order steps" if watch.first_order_run else "taking the first step")
    step = watch.steps[-1]
    is_settling = step.figures.get("kind") == "first-order" and step.iteration and step.residual <= watch.target
    aim = "until it settles" if is_settling else f"aiming for {watch.target:.0e}"
    name = f"step {step.iteration}" if step.iteration else "warm start"
    return Bar(label, watch.fraction, f"{name}, residual {step.residual:.1e} ({aim})")


def _inner_bar(watch: Watch) -> Bar:
    if watch.krylov:
        iteration, residual, target = watch.krylov
        text = f"iteration {iteration}, residual {residual:.1e} (aiming for {target:.0e})"
        return Bar(_INNER, share_of_descent(1, residual, target), text, is_inner=True)
    if watch.first_order_run:
        done, total = watch.first_order_run
        return Bar(_INNER, done / total, f"first-order step {done} of {total}", is_inner=True)
    return Bar(_INNER, None, is_inner=True)


def _phrases(figures: Figures) -> list[str]:
    phrases = []
    for key, name in _FIGURE_NAMES.items():
        if (value := figures.get(key)) is not None:
            phrases.append(f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}")
            if key == "psnr":
                phrases[-1] += " dB"
            if key == "gap" and "certified" in figures:
                phrases[-1] += " (certified)" if figures["certified"] else " (not certified)"
    return phrases
