"""Chooses the weight, the smoothing and the noise level from the data alone."""

from restore_cli.stages.weight.automatic import Tuned, tune
from restore_cli.stages.weight.sample import Sample, draw_sample
