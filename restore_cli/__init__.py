"""Deblur images and z-stacks, with or without their point-spread function (PSF).

    result = restore_cli.auto(image)  # chooses the PSF and every setting
    result = restore_cli.restore(image, "gaussian:2")  # uses the PSF and the method that you give

Only the names in `__all__` are public. They are imported on first use, so that the command line starts without NumPy.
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

# The modules that define the public names, in the order in which they are searched. Only the last imports NumPy.
_PUBLIC_MODULES = ("errors", "settings", "api.calls")


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # a type checker that saw this function would accept any misspelt name

    def __getattr__(name):
        """Import a public name on its first use."""
        if name in __all__:
            for module_name in _PUBLIC_MODULES:
                module = importlib.import_module(f"{__name__}.{module_name}")
                if hasattr(module, name):
                    return getattr(module, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
