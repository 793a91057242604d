"""The log's format is stable: a stored log of schema 1 can still be drawn, and today's log has all of its keys."""

import json
import shlex
from pathlib import Path

import numpy as np

STORED = Path(__file__).with_name("schema-1.json")


def test_a_stored_log_still_opens(restore):
    restore(f"plot {shlex.quote(str(STORED))} -o curves.svg")
    assert "nncgm, active-set, fsip" in Path("curves.svg").read_text()


def test_todays_log_has_every_stored_key(restore, photograph, log_of):
    np.save("in.npy", photograph()[0])
    restore("nncgm in.npy --psf gaussian:1.5 -o out.npy")
    stored = json.loads(STORED.read_text())
    today = log_of("out.npy")
    assert stored.keys() <= today.keys()
    stored_solve = stored["solves"][0]
    todays_solve = today["solves"][0]
    assert stored_solve.keys() <= todays_solve.keys()
    assert stored_solve["iterations"][-1].keys() <= todays_solve["iterations"][-1].keys()
