"""How an image is split into tiles, and how their results fade into one another."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from restore_cli.data.tiles import overlap_for
from restore_cli.errors import DataError
from restore_cli.model.blur import as_image
from restore_cli.pipeline.tile_sizes import plan_tiles
from restore_cli.settings import Lad, Nncgm, TrustRegion

BOX = np.full((5, 5), 1 / 25)
PLENTY = 10**12  # bytes of memory


def plan(shape, choice="auto", *, psf=BOX, boundary="free", method=Nncgm, memory=PLENTY):
    """Plan the tiles of an image. `choice` is the value of --tile: a side in pixels, "auto" or "off"."""
    return plan_tiles((1,) * (4 - len(shape)) + shape, [as_image(psf)], boundary, method(), choice, memory)


@settings(max_examples=60, deadline=None)
@given(
    shape=st.tuples(st.integers(1, 200), st.integers(1, 200)),
    side=st.integers(1, 120),
    psf_shape=st.tuples(st.integers(1, 20), st.integers(1, 20)),
    boundary=st.sampled_from(["free", "reflect", "periodic", "zero"]),
)
def test_joining_untouched_tiles_gives_the_plane_back(shape, side, psf_shape, boundary):
    plane = np.random.default_rng(0).random((1, *shape))
    joined = np.zeros((1, *shape))
    for tile in plan(shape, side, psf=np.ones(psf_shape), boundary=boundary).tiles:
        data = tile.read(plane.__getitem__)
        assert data.shape == tile.shape
        joined[tile.target] += tile.faded(data[tile.target_in_tile])
    np.testing.assert_allclose(joined, plane)


def test_only_outer_edges_keep_the_boundary():
    corner, *_, centre = plan((300, 300), 100, boundary="reflect").tiles[:5]  # of 3 x 3, row by row
    # `sides` gives the boundaries (before, after) along the depth, the rows and the columns.
    assert corner.sides("reflect")[1:] == (("reflect", "free"),) * 2
    assert centre.sides("reflect")[1:] == (("free", "free"),) * 2


def test_a_periodic_tile_reads_round_the_edge_of_a_split_axis():
    plane = np.tile(np.arange(200.0), (1, 40, 1))
    first = plan(plane.shape, 100, boundary="periodic").tiles[0]
    assert first.sides("periodic")[1:] == (("periodic", "periodic"), ("free", "free"))
    # Each value is its column's index, so the overlap to the left of column 0 must end with the last column.
    assert first.read(plane.__getitem__)[0, 0, first.spans[2].before - 1 :][:2].tolist() == [199, 0]


@pytest.mark.parametrize(("shape", "count"), [((512, 512), 1), ((1024, 1024), 4), ((100, 3000), 6)])
def test_automatic_tiles_are_near_512_a_side(shape, count):
    assert len(plan(shape).tiles) == count


@pytest.mark.parametrize("problem", [{"method": TrustRegion}, {"boundary": "periodic"}])
def test_problems_whose_result_depends_on_tiling_are_tiled_only_to_save_memory(problem):
    assert len(plan((2048, 2048), **problem).tiles) == 1
    assert len(plan((2048, 2048), **problem, memory=10**8).tiles) > 1


def test_a_tile_too_small_for_the_psf_is_enlarged():
    layout = plan((400, 400), 8, psf=np.ones((31, 31)))
    assert "--tile 8" in layout.warnings[0]
    # 62 is twice the PSF's side.
    assert all(tile.owned[1].stop - tile.owned[1].start > 62 for tile in layout.tiles)


def test_padding_round_a_psf_adds_no_overlap():
    assert overlap_for(as_image(np.pad(BOX, 30))) == overlap_for(as_image(BOX))


def test_a_volume_is_split_in_rows_and_columns_before_depth():
    def tile_counts(memory):
        """Return (the number of tiles along the depth, the number of all tiles)."""
        tiles = plan((400, 300, 300), psf=np.ones((5, 5, 5)), memory=memory).tiles
        return len({tile.owned[0].start for tile in tiles}), len(tiles)

    assert tile_counts(PLENTY) == (1, 1)
    assert tile_counts(2 * 10**9)[0] == 1 < tile_counts(2 * 10**9)[1]
    assert tile_counts(2 * 10**8)[0] > 1


def test_tiles_shrink_to_fit_the_memory():
    layout = plan((2000, 2000), 1000, method=Lad, memory=10**8)
    assert layout.solver_bytes <= 10**8
    assert "--memory" in layout.warnings[0]


@pytest.mark.parametrize(("choice", "memory"), [("off", 10**8), ("auto", 10**5)])
def test_what_cannot_fit_is_refused(choice, memory):
    with pytest.raises(DataError, match="Raise --memory"):
        plan((2000, 2000), choice, memory=memory)
