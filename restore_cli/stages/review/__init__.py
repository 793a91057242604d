"""The last stage, which judges a result against its input, without a sharp original.

tile          measures one finished tile, with `diagnostics`
verdict       judges an image from the measurements of all its tiles
photographs   judges a photograph by a network's estimate of how much of the change is real
sky           checks the bright sources and the empty parts of an astronomical image
flux          checks that an astronomical image or a micrograph has kept its flux
blame         rewrites the suggestion for a doubtful result, to name the likeliest cause
advice        warns of data that the model cannot fit, and of solves that stop short
"""

from restore_cli.stages.review.diagnostics import Diagnostics
from restore_cli.stages.review.verdict import UNCHANGED, Review, judge
