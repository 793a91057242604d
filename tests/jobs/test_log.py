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
    stored, today = json.loads(STORED.read_text()), log_of("out.npy")
    for part in (lambda log: log, lambda log: log["solves"][0], lambda log: log["solves"][0]["iterations"][-1]):
        assert part(stored).keys() <= part(today).keys()
