"""Point-spread functions: the named shapes, and the checks that every PSF passes before it becomes a blur."""

from restore_cli.model.psf.figures import describe
from restore_cli.model.psf.prepare import Adjustments, prepare_psf
from restore_cli.model.psf.proportion import HARMLESS_SPREAD, least_spread_of, require_proportion, spread_of
from restore_cli.model.psf.record import Psf, stacked
from restore_cli.model.psf.shapes import LONGEST_SIDE
from restore_cli.model.psf.spec import Derived, derived_spec, is_named, parse_spec
