"""A doubt names the cause that the user can do something about."""

from dataclasses import replace

import numpy as np

import restore_cli
from restore_cli import Nncgm
from restore_cli.model.psf import Psf
from restore_cli.options.request import Request
from restore_cli.stages.review import Review
from restore_cli.stages.review.blame import with_blame
from tests.specimens import PSF, cell, counts_of

RIMS = Review("doubtful", "rims", "Check the PSF.", diagnostic="rims")
REQUEST = Request(method=Nncgm())
FROM_A_FILE = Psf([np.ones((3, 3, 3)) / 27], [])
FROM_OPTICS = replace(FROM_A_FILE, origin="optics")


def test_only_optics_with_a_typed_aperture_are_told_to_fit_it():
    assert "na=fit" in with_blame(RIMS, REQUEST, FROM_OPTICS, (), 0).suggestion
    assert "measured PSF" in with_blame(RIMS, REQUEST, replace(FROM_OPTICS, aperture=1.2), (), 0).suggestion
    suggestion = with_blame(RIMS, REQUEST, FROM_A_FILE, (), 0).suggestion
    assert "na=fit" not in suggestion
    assert "--psf-background" in suggestion


def test_the_mask_is_blamed_before_the_psf():
    assert with_blame(RIMS, REQUEST, FROM_OPTICS, ["margin"], 0).suggestion.startswith("The fit includes a blank")
    masked = replace(REQUEST, mask="auto")
    assert with_blame(RIMS, masked, FROM_OPTICS, ["margin"], 0.05).suggestion.startswith("5% of the pixels")
    assert "--mask" not in with_blame(RIMS, masked, FROM_OPTICS, ["margin"], 0.001).suggestion


def test_single_photons_are_no_unexplained_detail_under_a_given_weight():
    counts = counts_of(0.4 * cell(96))
    chosen = restore_cli.auto(counts, PSF, scene="fluorescence")
    repeated = restore_cli.auto(counts, PSF, scene="fluorescence", weight=chosen.method.weight)
    assert chosen.review["verdict"] == repeated.review["verdict"] == "improved"
