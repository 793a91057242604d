"""Frames that are not plain star fields, and the review of a whole sky."""

import numpy as np
import pytest
from scipy import ndimage

import restore_cli
from restore_cli.data.image import Image
from restore_cli.model.observation import Observation
from restore_cli.model.psf import parse_spec
from restore_cli.model.psf.figures import width_of
from restore_cli.stages.inspect.bad_lines import _bad_lines
from restore_cli.stages.inspect.masked_volume import masked_volume
from restore_cli.stages.review.sky import find_faults, judge_sky

SIDE = 120
ROWS, COLUMNS = np.indices((SIDE, SIDE))  # the row and the column of each pixel
PLACES = np.mgrid[18:110:28, 18:110:28].reshape(2, -1).T + 0.2  # the (row, column) of 16 points on a 4 x 4 grid


def exposed(photons):
    """Return Poisson counts of a scene on a sky of 400."""
    return np.random.default_rng(1).poisson(photons + 400).astype("f4")


def test_the_psf_comes_from_a_single_star_among_many_galaxies(draw, seeing):
    def galaxy(rows, columns):
        return np.exp(-np.hypot(rows, 1.2 * columns) / 2.5) / 33  # 33 makes the flux about 1

    galaxies = draw(SIDE, np.c_[PLACES[1:], np.full(15, 3e4)], galaxy)
    star = draw(SIDE, [(*PLACES[0], 1e5)], seeing(3))
    photons = ndimage.gaussian_filter(galaxies * (1 + ROWS / SIDE), 1.3) + star
    with pytest.warns(UserWarning, match="Only 1"):
        assert width_of(restore_cli.estimate_psf(exposed(photons), "stars")) == pytest.approx(3, rel=0.1)


def test_one_faint_narrow_star_does_not_overrule_brighter_wider_ones(draw, seeing):
    photons = draw(SIDE, np.c_[PLACES[:5], [2e4, 1e4, 7e3, 5e3, 4e3]], seeing(3.6))
    photons += draw(SIDE, [(*PLACES[10], 3e3)], seeing(2.4))
    assert width_of(restore_cli.estimate_psf(exposed(photons), "stars")) == pytest.approx(3.6, rel=0.1)


def test_one_faint_star_is_not_enough_for_a_psf(draw, seeing):
    with pytest.raises(restore_cli.DataError, match=r"too faint.*--psf"):
        restore_cli.auto(exposed(draw(SIDE, [(60, 60, 5e3)], seeing(3))), scene="sky")


def test_bad_lines_are_found_and_a_dust_lane_is_not():
    galaxy = 3000 * np.exp(-np.hypot(ROWS - 60, COLUMNS - 60) / 20)
    dust_transmission = 1 - 0.3 * np.exp(-((ROWS - 58) ** 2) / 8)
    frame = exposed(galaxy * dust_transmission)
    frame[:, 20] = 0
    frame[100, 90:98] -= 300
    image = Image(stack=frame[None], planes=np.zeros((1, 1, 1), np.intp))
    marked = np.zeros(frame.shape, bool)
    for box in _bad_lines(masked_volume(image, 0, slice(0, 1))):
        marked[box] = True
    assert marked[:, 20].all()
    assert marked[100, 90:98].all()
    assert marked.sum() <= SIDE + 12  # the dead column, the 8 dark pixels, and at most 4 others


def test_undersampled_stars_are_left_as_they_are(draw, seeing):
    frame = exposed(draw(SIDE, np.c_[PLACES, np.full(16, 3e4)], seeing(1.4)))
    result = restore_cli.auto(frame, "moffat:1.4,beta=3", scene="sky")
    assert any("undersampled" in warning for warning in result.warnings)
    assert np.abs(result.image - frame).max() < 0.05 * frame.max()


@pytest.mark.parametrize(("count", "is_widened"), [(8, False), (60, True)])
def test_crowded_trailed_stars_are_restored_to_a_wider_target(draw, seeing, count, is_widened):
    def trail(rows, columns):
        return np.mean([seeing(3)(rows - step, columns - step) for step in np.linspace(-2.5, 2.5, 5)], axis=0)

    stars = np.c_[np.random.default_rng(2).uniform(5, 75, (count, 2)), np.full(count, 5e4)]
    psf = trail(*np.mgrid[-12:13, -12:13])
    result = restore_cli.auto(exposed(draw(80, stars, trail)), psf, scene="sky")
    assert (result.solves[0]["target_fwhm"] > 3.5) == is_widened
    assert any("trailed and crowded" in warning for warning in result.warnings) == is_widened


@pytest.mark.parametrize("kind", [None, "moat", "lost", "narrow", "new", "shift"])
def test_one_fault_anywhere_makes_a_sky_doubtful(draw, seeing, kind):
    """Build a perfect result, and add one kind of fault.

    The kinds are a dark ring round a star (moat), a star that has lost flux, stars that are narrower than the PSF,
    new sources, and a shift of the sky's level.
    """
    stars = np.c_[PLACES[::3], np.full(6, 5e4)]
    starlight, points = (draw(SIDE, stars, seeing(fwhm)) for fwhm in (3, 1.8))
    frame = exposed(starlight)
    distance = np.hypot(ROWS - 102, COLUMNS - 102)  # from the last star
    result = frame - starlight + points  # the blurred stars are replaced by sharp ones
    result += {
        "moat": -150 * (np.abs(distance - 5) < 1.5),
        "lost": -0.7 * points * (distance < 8),
        "new": draw(SIDE, [(60, column, 4e3) for column in (8, 32, 60, 88, 112)], seeing(1.8)),
        "shift": 15,
    }.get(kind, 0)
    frame, starlight, points, result = (image[None, None] for image in (frame, starlight, points, result))
    observed = Observation(frame, background=400 + starlight, starlight=starlight, points=points)
    psf = parse_spec("moffat:6" if kind == "narrow" else "moffat:3")[None, None]
    faults = find_faults(observed, result, explained=400 + starlight, psf=psf)
    doubt = judge_sky(faults, star_count=len(stars), origin=(1000, 0))
    assert (doubt and doubt.diagnostic) == kind
    if kind in ("moat", "lost"):
        assert "x=102, y=1102" in doubt.reason  # the last star's position plus the origin
