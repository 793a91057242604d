"""Point-spread functions (PSFs): how they are specified, computed, checked and measured.

    record.py        `Psf`, the record that the stages pass around; `field.py` has a PSF that varies over the frame
    spec.py          reads a specification such as gaussian:sigma=2
    shapes.py        the named shapes
    optics.py        a microscope's PSF, from `diffraction.py`; `extent.py` sizes a widefield one
    channel.py       the optics that a microscope's file records
    prepare.py       centres, trims and normalises any array; `resample.py` changes its pixel size
    doubts.py        warns about a suspect PSF; `proportion.py` refuses one that is far too wide
    figures.py       measures widths, centroids and symmetry

A kernel here is a plane or a volume whose origin is at the index size // 2 along each axis.
"""

from restore_cli.model.psf.figures import describe
from restore_cli.model.psf.prepare import Adjustments, prepare_psf
from restore_cli.model.psf.proportion import HARMLESS_SPREAD, least_spread_of, require_proportion, spread_of
from restore_cli.model.psf.record import Psf, stacked
from restore_cli.model.psf.shapes import LONGEST_SIDE
from restore_cli.model.psf.spec import Derived, derived_spec, is_named, parse_spec
