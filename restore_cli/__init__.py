"""Deblur images and z-stacks, with their point-spread function or without.

    result = restore_cli.auto(image)
    result = restore_cli.restore(image, "gaussian:2")

Only the names in `__all__` are public. They load on first use, so that the command line starts without NumPy.
"""

import importlib
from typing import TYPE_CHECKING

from restore_cli.version import __version__

if TYPE_CHECKING:
    from restore_cli.api.calls import Restoration, auto, estimate_psf, restore
    from restore_cli.errors import DataError, RestoreError, SolveError, UsageError
    from restore_cli.settings import Halfquad, Lad, Lmn, Nncgm, TrustRegion, TvSaddle

__all__ = [
    "DataError",
    "Halfquad",
    "Lad",
    "Lmn",
    "Nncgm",
    "Restoration",
    "RestoreError",
    "SolveError",
    "TrustRegion",
    "TvSaddle",
    "UsageError",
    "__version__",
    "auto",
    "estimate_psf",
    "restore",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # or type checkers would accept any misspelt name

    def __getattr__(name):
        if name in __all__:
            for home in ("errors", "settings", "api.calls"):
                if hasattr(module := importlib.import_module(f"{__name__}.{home}"), name):
                    return getattr(module, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
