"""Chooses the penalty's weight, the smoothing and the noise level from the data alone.

The weight is the factor on the penalty, and the smoothing rounds off the penalty's corner at zero. `draw_sample` cuts a
few crops out of the images, and `tune` fills in the automatic settings from those crops.

    automatic      the order in which settings are found, and which rule decides the weight
    sample         the crops, and the small problems that trial solves make of them
    spectrum       the crops' power spectrum
    scene_model    a model of that spectrum: a blurred scene, and noise
    explanation    one such model for the luminance and for each chroma component
    rule           the default rule: the model's weight, corrected by cross-validation
    plain_rules    the textbook rules of --weight-rule
    probe          trial solves, their scores, and the search over the weight
"""

from restore_cli.stages.weight.automatic import Tuned, tune
from restore_cli.stages.weight.sample import Sample, draw_sample
