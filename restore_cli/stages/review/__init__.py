"""The last stage: `tile.review_tile` measures each tile against its input, and `verdict.judge` weighs them all."""

from restore_cli.stages.review.diagnostics import Diagnostics
from restore_cli.stages.review.verdict import UNCHANGED, Review, judge
