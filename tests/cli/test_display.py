"""The words and figures of the progress display, as live bars and as plain lines."""

import re
import threading
from pathlib import Path
from types import SimpleNamespace
from typing import get_args

import pytest
from rich.console import Console

from restore_cli.cli.display import plain_line
from restore_cli.cli.live import frame
from restore_cli.methods.outcome import Step
from restore_cli.pipeline.progress import Progress, Stage, Watch

FIGURES = {
    "gap": 0.02,
    "certified": True,
    "duality_measure": 1e-5,
    "primal_step": 0.9,
    "dual_step": 0.8,
    "bandwidth": "2,2",
}


def batch_in(stage):
    """Return a stand-in for a half-finished batch of one image, which is at this stage."""
    progress = Progress()
    watch = Watch(threading.Event())
    progress.enter(stage)
    progress.running[0] = watch
    watch.trial(weight=0.004, score=1.5)
    watch.begin(target=1e-3, max_iter=50)
    watch.step(Step(iteration=7, objective=18.44, residual=0.02, inner_iterations=6, seconds=0.1, figures=FIGURES))
    watch.inner(iteration=12, residual=0.5, target=0.1)
    job = SimpleNamespace(input=Path("[red]a.png"))  # a name that Rich could take for markup
    return SimpleNamespace(
        jobs=[job], outcomes=[], running=[(job, progress)], seconds=10.0, fraction=0.5, seconds_left=10.0
    )


def live_text(batch):
    console = Console(width=80, color_system=None)
    with console.capture() as capture:
        console.print(frame(batch, console.width))
    return " ".join(capture.get().split())


@pytest.mark.parametrize("show", [live_text, plain_line])
def test_a_solve_shows_its_figures(show):
    text = show(batch_in("solving"))
    wanted = ["[red]a.png", "objective 18.44", "residual 2.0e-02", "gap 0.02 (certified)", "duality measure 1e-05"]
    wanted += ["primal step 0.9", "dual step 0.8", "bandwidth 2,2", "about 10.0 s left"]
    assert [phrase for phrase in wanted if phrase not in text] == []


@pytest.mark.parametrize("show", [live_text, plain_line])
def test_one_tile_among_several_is_not_called_certified(show):
    batch = batch_in("solving")
    _, progress = batch.running[0]
    progress.total = 4  # tiles
    assert "this solve: gap 0.02," in show(batch)


@pytest.mark.parametrize("show", [live_text, plain_line])
def test_the_search_for_a_weight_shows_its_trial(show):
    assert "weight 0.004" in show(batch_in("tuning"))


@pytest.mark.parametrize("stage", get_args(Stage))
def test_every_stage_is_a_plain_phrase_after_the_time(stage):
    assert re.match(r"\[10\.0 s, .*\] \[red\]a\.png: [A-Z][a-z]+ing\b", plain_line(batch_in(stage)))


def test_a_psnr_has_its_unit():
    batch = batch_in("solving")
    _, progress = batch.running[0]
    step = Step(iteration=8, objective=18.0, residual=0.01, inner_iterations=6, seconds=0.2, figures={"psnr": 27.5})
    progress.watches[0].step(step)
    assert "PSNR 27.5 dB" in plain_line(batch)
