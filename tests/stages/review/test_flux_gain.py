"""If a result has more flux than its input, the warning names the larger cause: the frame's edges or the background."""

import numpy as np
from scipy import ndimage

import restore_cli
from restore_cli.stages.review.flux import Flux, Leak, judge_flux

BACKGROUND = 100


def restored_point(shape, background):
    """Restore a faint point in the middle of a stack, under a PSF of 13 slices. The true background is `BACKGROUND`."""
    z, y, x = np.ogrid[-6:7, -5:6, -5:6]
    psf = np.exp(-(z**2) / (2 * 2.0**2) - (y**2 + x**2) / (2 * 1.5**2))
    psf /= psf.sum()
    scene = np.zeros(shape)
    scene[tuple(side // 2 for side in shape)] = 10 * scene.size
    counts = np.random.default_rng(0).poisson(ndimage.convolve(scene, psf, mode="constant") + BACKGROUND)
    return restore_cli.restore(counts.astype(np.float32), psf, restore_cli.Nncgm(), background=background)


def test_a_gain_in_a_stack_thinner_than_its_psf_is_blamed_on_flux_outside_the_frame():
    restored = restored_point((5, 20, 20), BACKGROUND)
    assert restored.flux_ratio[0] > 1.3
    assert restored.review["verdict"] == "doubtful"
    assert "outside the frame" in restored.warnings[-1]
    assert "Give a lower --background" not in restored.warnings[-1]


def test_a_gain_in_a_deep_stack_is_blamed_on_too_high_a_background():
    restored = restored_point((16, 40, 40), BACKGROUND + 3)
    assert restored.flux_ratio[0] > 1.3
    assert "Give a lower --background" in restored.warnings[-1]
    assert "outside the frame" not in restored.warnings[-1]


def test_the_shares_of_the_two_causes_add_up_to_the_gain():
    """The flux rises from 100 to 144, and the warning must divide that gain between its two causes.

    The fit to the data explains 8 of the 44. The other 36 are light that the blur had spread outside the frame.
    """
    review = judge_flux(Flux(given=100, restored=144), [Leak(by_fit=8)], amount=1.0, name="it", weight_flag="weight")
    assert review.reason == "it has 144% of the input's flux"
    assert "Most of the gain (36% of the input's flux)" in review.suggestion
    assert "the other 8%" in review.suggestion
