"""Puts the state of a restoration into words, for the live display and for plain lines alike."""

from dataclasses import dataclass

from restore_cli.methods.outcome import Figures
from restore_cli.pipeline.progress import Progress, Watch, share_of_descent

_FIGURES = ("gap", "duality_measure", "primal_step", "dual_step", "bandwidth", "step_length", "radius", "misfit")
_FIGURE_NAMES = {key: key.replace("_", " ") for key in _FIGURES} | {"active_pixels": "pixels at zero", "psnr": "PSNR"}


@dataclass(frozen=True)
class Bar:
    """`fraction` is None where the end cannot be foreseen."""

    label: str
    fraction: float | None
    text: str = ""


def bars_of(progress: Progress) -> list[Bar]:
    """The stage's own bar if it has several parts, then those of its oldest running part."""
    stage, watches = progress.stage, progress.watches
    if stage == "estimating":
        return [Bar("PSF", progress.fraction or None, "estimating it from the picture")]
    if stage == "fitting stars":
        return [Bar("stars", progress.fraction or None, "fitting them")]
    if stage in ("reading", "choosing", "inspecting", "checking", "writing"):
        return [Bar(stage, None)]
    overall = Bar(
        "planes" if stage == "tuning" else "solves", progress.fraction, f"{progress.done} of {progress.total}"
    )
    parts = [overall] if progress.total > 1 else []
    if stage == "tuning":
        return [*parts, _search_bar(watches[0] if watches else None)]
    if watches and watches[0].refinement:
        done, total = watches[0].refinement
        return [*parts, _outer_bar(watches[0]), Bar("refine", done / total, f"round {done} of {total}")]
    if watches and watches[0].begun:
        return [*parts, _outer_bar(watches[0]), _inner_bar(watches[0])]
    return [*parts, Bar("outer", None, "setting up"), Bar("inner", None)]


def figures_of(progress: Progress) -> str:
    """What the method itself reports of its last step."""
    steps = next((watch.steps for watch in progress.watches), [])
    if not steps:
        return ""
    figures = steps[-1].figures
    if progress.total > 1 and "gap" in figures:  # one part's certificate says nothing of the picture
        return "this solve: " + _phrases({key: value for key, value in figures.items() if key != "certified"})
    return _phrases(figures)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    if seconds < 60:
        return f"{seconds:.2f} s" if seconds < 1 else f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes} min {rest:02} s" if minutes < 60 else f"{minutes // 60} h {minutes % 60:02} min"


def timing(seconds: float, left: float) -> str:
    """The time gone, and the time left once that is worth knowing."""
    return duration(seconds) + (f", about {duration(left)} left" if seconds > 3 and left > 3 else "")


def _search_bar(watch: Watch | None) -> Bar:
    if not (watch and watch.trials):
        return Bar("tuning", None, "sampling the picture")
    weight, score = watch.trials[-1]
    return Bar("tuning", None, f"trial {len(watch.trials)}  weight {weight:.3g}  score {score:.4g}")


def _outer_bar(watch: Watch) -> Bar:
    if not watch.steps:
        return Bar("outer", 0.0, "first-order steps" if watch.first_order_run else "before the first step")
    step = watch.steps[-1]
    is_settling = step.figures.get("kind") == "first-order" and step.iteration and step.residual <= watch.target
    aim = "until it settles" if is_settling else f"aim {watch.target:.0e}"
    name = f"step {step.iteration}" if step.iteration else "warm start"
    return Bar("outer", watch.fraction, f"{name}  objective {step.objective:.6g}  residual {step.residual:.1e} ({aim})")


def _inner_bar(watch: Watch) -> Bar:
    if watch.krylov:
        iteration, residual, target = watch.krylov
        return Bar(
            "inner",
            share_of_descent(1, residual, target),
            f"iteration {iteration}  residual {residual:.1e} (aim {target:.0e})",
        )
    if watch.first_order_run:
        done, total = watch.first_order_run
        return Bar("inner", done / total, f"first-order step {done} of {total}")
    return Bar("inner", None)


def _phrases(figures: Figures) -> str:
    phrases = []
    for key, name in _FIGURE_NAMES.items():
        if (value := figures.get(key)) is not None:
            phrases.append(f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}")
            if key == "gap" and "certified" in figures:
                phrases[-1] += " (certified)" if figures["certified"] else " (not certified)"
    return ", ".join(phrases)
