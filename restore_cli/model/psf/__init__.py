"""Point-spread functions (PSFs): how they are specified, computed, checked and measured.

    record.py        `Psf`, which holds a PSF and its source; `field.py` has a PSF that varies over the image
    spec.py          reads a specification such as gaussian:sigma=2
    shapes.py        the named shapes
    optics.py        a microscope's PSF, from `diffraction.py`; `extent.py` chooses a widefield PSF's width
    channel.py       the optics that a microscope's file records
    prepare.py       centres, trims and normalises any array; `resample.py` changes a PSF's pixel size
    doubts.py        warns about a suspect PSF; `proportion.py` refuses one that is far too wide
    figures.py       measures widths, centroids and symmetry

A "kernel" is a PSF's 2-D or 3-D array. Its origin, the pixel that means no shift, is at size // 2 along each axis.
"""

from restore_cli.model.psf.figures import describe
from restore_cli.model.psf.prepare import Adjustments, prepare_psf
from restore_cli.model.psf.proportion import HARMLESS_SPREAD, least_spread_of, require_proportion, spread_of
from restore_cli.model.psf.record import Psf, stacked
from restore_cli.model.psf.shapes import LONGEST_SIDE
from restore_cli.model.psf.spec import Derived, derived_spec, is_named, parse_spec
