"""`--as-published`: the settings under which each method runs as its paper describes it.

Each method's page in docs/methods cites its paper, and lists the paper's misprints. Those are corrected even under this
option.
"""

from dataclasses import replace
from typing import Any

from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm, Settings, TrustRegion, TvSaddle

# Fu, Ng, Nikolova and Barlow follow the central path with no predictor-corrector. Their tables have the bandwidths 2, 3
# and 4, of which we take the middle one. A fixed bandwidth also makes the factorised sparse inverse preconditioner
# (FSIP) exactly the paper's, whereas an automatic one selects our variant of it (linalg/fsip.py).
_INTERIOR_POINT = {"algorithm": "path-following", "preconditioner": "fsip", "bandwidth": (3, 3), "warm_start": False}

_PUBLISHED: dict[str, dict[str, Any]] = {
    Lad.name: _INTERIOR_POINT,
    Lmn.name: _INTERIOR_POINT,
    Halfquad.name: {"algorithm": "newton", "preconditioner": "ssor", "warm_start": False},
    # Table V of Krishnan, Lin and Yip. The table's other constants are not settings, and are in
    # methods/nncgm/semi_smooth.py.
    Nncgm.name: {
        "algorithm": "semi-smooth",
        "preconditioner": "fsip",
        "bandwidth": (2, 2),
        "warm_start": False,
        "max_iter": 300,
        "max_inner": 200,
    },
    TrustRegion.name: {},  # the defaults are those of Wen and Wang
    TvSaddle.name: {"algorithm": "lagged", "preconditioner": "block", "krylov": "minres", "warm_start": False},
}

# The smoothing of Krishnan, Lin and Yip, as a fraction of the intensity range. Their Table V adds epsilon = 0.01 to the
# squared gradient, for grey levels from 0 to 255. Our smoothing is the square root of that term.
NNCGM_SMOOTHING = 0.01**0.5 / 255


def as_published(settings: Settings) -> Settings:
    """Fill in the paper's choice for every setting that the user has not given, and that would have an effect."""
    papers_choices = _PUBLISHED[settings.name]
    given_by_user = {name for name in papers_choices if settings.is_given(name)}
    published = {name: value for name, value in papers_choices.items() if name not in given_by_user}
    idle = replace(settings, **published).idle_settings()  # the settings that would have no effect
    return replace(settings, **{name: value for name, value in published.items() if name not in idle})
