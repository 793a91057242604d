"""Chooses the weight, the smoothing and the noise level from the data alone."""

from restore_cli.tuning.automatic import Tuned, tune

__all__ = ["Tuned", "tune"]
