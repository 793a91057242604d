"""The settings of the methods check their values, and warn of those that have no effect."""

import numpy as np
import pytest

from restore_cli.errors import UsageError
from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm, TrustRegion, TvSaddle


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (Nncgm, {"weight": -1}, "--weight"),
        (Nncgm, {"smoothing": float("nan")}, "--smoothing"),
        (Nncgm, {"tol": 2}, "--tol"),
        (Nncgm, {"max_iter": 0}, "--max-iter"),
        (Nncgm, {"bandwidth": (2, 99)}, "--bandwidth"),
        (Nncgm, {"algorithm": "alternating", "ridge": 0}, "--ridge"),
        (Lmn, {"preconditioner": "hss"}, "fsip, diagonal, none"),
        (Lad, {"preconditioner": "normal", "nonneg": False}, "--no-nonneg"),
        (Halfquad, {"omega": 2}, "--omega"),
        (Halfquad, {"order": 3}, "--order"),
        (TrustRegion, {"noise": float("inf")}, "--noise"),
    ],
)
def test_the_error_for_a_bad_setting_names_the_option(method, options, message):
    with pytest.raises(UsageError, match=message):
        method(**options)


def test_numpy_scalars_are_accepted():
    assert Nncgm(weight=np.float32(0.5), max_iter=np.int64(3)).weight == 0.5


def test_a_setting_without_effect_draws_a_warning():
    assert TvSaddle(gamma1=1.0).idle_warnings() == []
    assert TvSaddle(gamma1=1.0, krylov="cg").idle_warnings()[0].startswith("--gamma1 has no effect")
    assert Lad(weight=0.1, weight_rule="gcv").idle_warnings()[0].startswith("--weight-rule has no effect")


def test_the_released_names_of_the_helper_methods_still_work():
    settings = Lad(weight=0.1, weight_rule="gcv")
    assert settings.unused() == settings.idle_warnings() != []
    assert settings.names("weight")
    assert settings.is_single(is_volume=True)
    assert not settings.sets_up_newton()
    assert Lad(tol=1e-3).sets_up_newton()
