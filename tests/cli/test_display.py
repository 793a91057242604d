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
    progress, watch = Progress(), Watch(threading.Event())
    progress.enter(stage)
    progress.running[0] = watch
    watch.trial(0.004, 1.5)
    watch.begin(1e-3, 50)
    watch.step(Step(7, 18.44, 0.02, 6, 0.1, FIGURES))
    watch.inner(12, 0.5, 0.1)
    job = SimpleNamespace(input=Path("[red]a.png"))
    return SimpleNamespace(
        jobs=[job], outcomes=[], running=[(job, progress)], seconds=10.0, fraction=0.5, seconds_left=10.0
    )


def drawn(batch):
    console = Console(width=80, color_system=None)
    with console.capture() as capture:
        console.print(frame(batch, console.width))
    return " ".join(capture.get().split())


@pytest.mark.parametrize("show", [drawn, plain_line])
def test_a_solve_shows_its_figures(show):
    text = show(batch_in("solving"))
    wanted = ["[red]a.png", "objective 18.44", "residual 2.0e-02", "gap 0.02 (certified)", "duality measure 1e-05"]
    wanted += ["primal step 0.9", "dual step 0.8", "bandwidth 2,2", "about 10.0 s left"]
    assert [phrase for phrase in wanted if phrase not in text] == []


@pytest.mark.parametrize("show", [drawn, plain_line])
def test_one_tile_among_several_is_not_called_certified(show):
    batch = batch_in("solving")
    batch.running[0][1].total = 4
    assert "this solve: gap 0.02," in show(batch)


@pytest.mark.parametrize("show", [drawn, plain_line])
def test_the_search_has_its_own_line(show):
    assert "weight 0.004" in show(batch_in("tuning"))


@pytest.mark.parametrize("stage", get_args(Stage))
def test_every_stage_is_a_plain_phrase_after_the_time(stage):
    assert re.match(r"\[10\.0 s, .*\] \[red\]a\.png: [A-Z][a-z]+ing\b", plain_line(batch_in(stage)))


def test_a_psnr_has_its_unit():
    batch = batch_in("solving")
    batch.running[0][1].watches[0].step(Step(8, 18.0, 0.01, 6, 0.2, {"psnr": 27.5}))
    assert "PSNR 27.5 dB" in plain_line(batch)
