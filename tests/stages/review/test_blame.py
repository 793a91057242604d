"""The suggestion that goes with a doubtful result names a cause that the user can do something about."""

from dataclasses import replace

import numpy as np

import restore_cli
from restore_cli import Nncgm
from restore_cli.model.psf import Psf
from restore_cli.options.request import Request
from restore_cli.stages.review import Review
from restore_cli.stages.review.blame import with_blame
from tests.specimens import PSF, cell, counts_of

RIMS = Review("doubtful", "rims", "Check the PSF.", diagnostic="rims")  # dark rims round bright objects
REQUEST = Request(method=Nncgm())
FROM_A_FILE = Psf([np.ones((3, 3, 3)) / 27], [])
FROM_OPTICS = replace(FROM_A_FILE, origin="optics")


def test_fitting_the_na_is_suggested_only_for_optics_whose_na_was_not_fitted():
    assert "na=fit" in with_blame(RIMS, REQUEST, FROM_OPTICS, flaws=(), hot_share=0).suggestion
    with_fitted_na = replace(FROM_OPTICS, aperture=1.2)
    assert "measured PSF" in with_blame(RIMS, REQUEST, with_fitted_na, flaws=(), hot_share=0).suggestion
    suggestion = with_blame(RIMS, REQUEST, FROM_A_FILE, flaws=(), hot_share=0).suggestion
    assert "na=fit" not in suggestion
    assert "--psf-background" in suggestion


def test_the_mask_is_blamed_before_the_psf():
    def suggestion(request, hot_share):
        return with_blame(RIMS, request, FROM_OPTICS, flaws=["margin"], hot_share=hot_share).suggestion

    assert suggestion(REQUEST, hot_share=0).startswith("The fit includes a blank")
    masked = replace(REQUEST, mask="auto")
    assert suggestion(masked, hot_share=0.05).startswith("5% of the pixels")
    assert "--mask" not in suggestion(masked, hot_share=0.001)


def test_single_photons_are_not_taken_for_lost_detail_when_the_weight_is_given():
    counts = counts_of(0.4 * cell(96))
    chosen = restore_cli.auto(counts, PSF, scene="fluorescence")
    repeated = restore_cli.auto(counts, PSF, scene="fluorescence", weight=chosen.method.weight)
    assert chosen.review["verdict"] == repeated.review["verdict"] == "improved"
