"""Chooses the weight, the smoothing and the noise level from the data alone."""

from restore_cli.tuning.automatic import Tuned, tune
from restore_cli.tuning.sample import Sample, draw_sample
