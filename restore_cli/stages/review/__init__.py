"""The last stage, which judges a result against its input, without a sharp original.

tile          measures one finished tile, with `diagnostics`
verdict       judges an image from the measurements of all its tiles
photographs   judges a photograph by its confidence map as well
sky           checks a sky's bright sources and its empty parts
flux          checks that a sky or a specimen has kept its flux
blame         fits a doubt's suggestion to its likeliest cause
advice        warns of data that the model cannot fit, and of solves that stop short
"""

from restore_cli.stages.review.diagnostics import Diagnostics
from restore_cli.stages.review.verdict import UNCHANGED, Review, judge
