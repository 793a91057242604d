"""The last fit of a non-parametric kernel, which returns it in the image's own pixels."""

import pytest
from scipy import ndimage
from skimage import data

from restore_cli.model.psf import parse_spec
from restore_cli.model.psf.figures import length_of
from restore_cli.stages.psf.blind.nonparametric_kernel import finish_kernel
from restore_cli.stages.psf.blind.pyramid import GreyPyramid


def test_a_short_kernel_from_a_coarse_level_is_enlarged_by_its_zoom():
    blurred = ndimage.convolve(data.camera()[60:360, 120:420] / 255, parse_spec("motion:30,angle=30"))
    at_half_size = parse_spec("motion:15,angle=30")
    finished = finish_kernel(GreyPyramid(blurred.astype("f4")), at_half_size, zoom=2.0, bound=60)
    assert length_of(finished) == pytest.approx(30, rel=0.15)
