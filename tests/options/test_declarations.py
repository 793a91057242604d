"""An option that is declared once in `Request` reaches the command line, Python, the log and --resume."""

import inspect
import json
import shlex
from pathlib import Path
from typing import get_type_hints

import numpy as np
import pytest

import restore_cli
from restore_cli.api.options import AutoOptions, Options, python_options
from restore_cli.options.request import options_of


@pytest.mark.parametrize(("typed", "is_auto"), [(Options, False), (AutoOptions, True)])
def test_type_checkers_are_told_of_every_option(typed, is_auto):
    declared = {option.name for option in python_options(is_auto=is_auto)}
    assert set(get_type_hints(typed)) == declared, "Add the option's line to restore_cli/api/options.py."


@pytest.mark.parametrize(("command", "call"), [("auto", restore_cli.auto), ("nncgm", restore_cli.restore)])
def test_each_option_is_a_flag_and_a_keyword(command, call, restore):
    flags = restore(f"{command} --help").stdout
    keywords = inspect.signature(call).parameters
    for declared in options_of(is_auto=command == "auto"):
        assert declared.flag in flags
        assert (declared.name in keywords and declared.name in call.__doc__) or not declared.option.in_python


def test_an_unknown_keyword_is_refused():
    with pytest.raises(TypeError, match="scene"):
        restore_cli.restore(np.ones((8, 8)), "box:3", scene="sky")


@pytest.mark.parametrize(
    ("typed", "logged"), [("--amount 0.5", {"amount": 0.5}), ("--weight 2x", {"weight_factor": 2})]
)
@pytest.mark.parametrize("command", ["auto", "nncgm"])
def test_an_option_is_logged_and_makes_resume_redo_the_image(command, typed, logged, restore, photograph, log_of):
    np.save("in.npy", photograph()[0])

    def status(options):
        run = restore(f"{command} in.npy --psf gaussian:1.5 -o out/ --resume --json {options}")
        return json.loads(run.stdout)["status"]

    assert [status(""), status(typed), status(typed)] == ["converged", "converged", "skipped"]
    assert logged.items() <= log_of(Path("out/in.npy"))["options"].items()


def test_the_command_that_auto_logs_reproduces_its_weight_and_amount(restore, photograph, log_of):
    np.save("in.npy", photograph()[0])
    restore("auto in.npy --psf gaussian:1.5 --weight 3x --amount 0.7 -o auto.npy")
    restore(f"{shlex.join(log_of('auto.npy')['auto']['arguments'])} in.npy -o again.npy")
    assert np.array_equal(np.load("auto.npy"), np.load("again.npy"))
