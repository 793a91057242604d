"""The last stage: `signs` measures each restored tile against its input, and `verdict` judges the picture by those."""

from restore_cli.stages.review.signs import Signs, dark_rims, measure
from restore_cli.stages.review.verdict import UNCHANGED, Review, judge
