"""`--if-doubtful`: what becomes of a result that the review doubts, and of one that it does not."""

import json
from pathlib import Path

import numpy as np
import pytest

import restore_cli
from restore_cli import DataError, Nncgm

GOOD = "nncgm --psf gaussian:1.5 --weight 0.0005"
RUINOUS = "nncgm --psf motion:15,angle=30 --weight 1e-5"  # the wrong PSF, and hardly any smoothing


@pytest.fixture
def blurred(restore, photograph):
    image = photograph(96)[0]
    np.save("in.npy", image)
    return image


def test_a_doubtful_result_is_written_unless_asked_otherwise(blurred, restore, log_of):
    restore(f"{RUINOUS} in.npy -o written.npy")
    restore(f"{RUINOUS} in.npy --if-doubtful keep-input -o kept.npy")
    restore(f"{RUINOUS} in.npy --if-doubtful fail -o failed.npy", code=4)
    logs = [log_of(f"{name}.npy") for name in ("written", "kept", "failed")]
    assert [log["review"]["verdict"] for log in logs] == ["doubtful"] * 3
    assert [(log.get("kept_input"), log.get("withheld")) for log in logs] == [(None, None), (True, None), (None, True)]
    assert np.abs(np.load("written.npy") - blurred).max() > 0.1
    np.testing.assert_array_equal(np.load("kept.npy"), blurred)
    assert not Path("failed.npy").exists()


@pytest.mark.parametrize("action", ["keep-input", "fail"])
def test_the_option_does_not_affect_a_good_result(action, blurred, restore):
    restore(f"{GOOD} in.npy -o plain.npy")
    restore(f"{GOOD} in.npy --if-doubtful {action} -o out.npy")
    np.testing.assert_array_equal(np.load("out.npy"), np.load("plain.npy"))


def test_failing_leaves_an_earlier_output_alone_and_says_so(blurred, restore):
    Path("out.npy").write_bytes(b"earlier")
    outcome = restore(f"{RUINOUS} in.npy --if-doubtful fail -o out.npy --json", code=4)
    assert Path("out.npy").read_bytes() == b"earlier"
    assert "from an earlier run" in outcome.stderr
    assert json.loads(outcome.stdout)["withheld"] is True


def test_a_batch_continues_past_a_doubtful_result_and_fails_again_when_resumed(blurred, restore):
    Path("frames").mkdir()
    for name in "ab":
        np.save(f"frames/{name}.npy", blurred)
    command = f"{RUINOUS} frames --if-doubtful fail -o out/"
    assert "2 doubtful" in restore(command, code=4).stderr.splitlines()[-1]
    restore(f"{command} --resume", code=4)
    assert not list(Path("out").glob("*.npy"))


def test_python_keeps_the_input_or_raises(blurred):
    ruinous_arguments = blurred, "motion:15,angle=30", Nncgm(weight=1e-5)
    np.testing.assert_array_equal(restore_cli.restore(*ruinous_arguments, if_doubtful="keep-input").image, blurred)
    with pytest.raises(DataError, match="doubtful"):
        restore_cli.restore(*ruinous_arguments, if_doubtful="fail")
