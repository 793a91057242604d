"""Random arguments for every kernel.

`CASES` maps each kernel to a function that takes a `Draw`, called `d` for short, and returns the kernel's arguments.
"""

import numpy as np

from restore_cli.kernels import (
    active_set,
    convolve,
    first_order,
    fit,
    fourier,
    fsip,
    interior_point,
    patches,
    quasi_newton,
    ranks,
    smooth_norm,
    stamps,
    stencil,
    vectors,
    windows,
)
from restore_cli.kernels.first_order import Ball, DualStep, PrimalStep
from restore_cli.model.circulant import fast_length
from restore_cli.model.differences import Differences


class Draw:
    """A seeded source of random arrays, with a random grid and stencil for the given rows and columns."""

    def __init__(self, shape, dtype, seed):
        self.shape = shape
        self.dtype = dtype
        self.random = np.random.default_rng(seed)
        # The axes are (channels, depth, rows, columns).
        self.grid = (self.choice(1, 1, 3), self.choice(1, 1, 4), *shape)
        self.differences = Differences(self.choice("first", "second", "hessian"), (0.4, 0.8, 1.0), chroma=1.5)
        self.stencil = self.differences.stencil(self.grid, dtype)
        self.components = self.stencil.components  # the number of differences at each pixel
        # How many components share one norm: each alone, those of one channel, or all of them.
        self.group = self.choice(1, self.components // self.grid[0], self.components)
        self.step = DualStep(sigma=0.3, barrier=self.choice(0.0, 0.01), relax=1.8)

    def choice(self, *options):
        return options[self.random.integers(len(options))]

    def signed(self, *shape):
        """Return values of both signs, in this shape or else in the grid's."""
        return self.random.uniform(-0.7, 0.7, shape or self.grid).astype(self.dtype)

    def positive(self, *shape):
        return self.signed(*shape) + 1

    def images(self, count):
        """Return a stack of images, to be unpacked into that many arguments."""
        return self.signed(count, *self.grid)

    def field(self, planes=None):
        """Return an array with this many planes, or else one for each of the stencil's components."""
        return self.signed(planes or self.components, *self.grid[1:])

    def planes(self, *count):
        """Return a single plane, or a stack of them."""
        return self.signed(*count, 1, *self.shape)

    def maybe(self, array):
        """Return the array or None, at random."""
        return array if self.random.random() < 0.6 else None

    def history(self, count):
        """Return the arrays of some L-BFGS pairs, any of which may be missing."""
        return tuple(self.maybe(image) for image in self.images(count))

    def known(self):
        """Return weights of 0 and 1, or None."""
        return self.maybe((self.signed() > -0.5).astype(self.dtype))

    def curvature(self):
        stiffness = self.field(self.components // self.group) + 1
        coupling = self.choice((None, None), (self.field() / self.group, self.field() / 2))
        return stencil.Curvature(stiffness, *coupling)

    def diagonal(self):
        """Return a diagonal that is infinite at some pixels, which freezes them, or None."""
        return self.maybe(np.where(self.signed() > 0.5, np.inf, self.positive()).astype(self.dtype))

    def pattern(self):
        """Return the (row, column) offsets of a sparse inverse preconditioner (FSIP), with some left out at random."""
        p, q = self.random.integers(0, 3, 2)
        offsets = [(i, j) for i in range(-p, 1) for j in range(-q, q + 1) if (i, j) <= (0, 0)]
        return np.array([at for at in offsets if at == (0, 0) or self.random.random() < 0.8], np.int32)

    def correlation(self, taps):
        """Return the arguments of a correlation that precede its taps, for taps of this shape."""

        def index_map(count, before, after):
            """Return the indices 0 to count - 1, with margins of random indices from -1 to count - 1."""
            margins = self.random.integers(-1, count, before + after)
            return np.r_[margins[:before], :count, margins[before:]].astype(np.int32)

        output_maps = [index_map(side, *self.random.integers(0, 3, 2)) for side in self.shape]
        padded_shape = [len(indices) + size - 1 for indices, size in zip(output_maps, taps, strict=True)]
        input_shape = [max(1, padded - int(self.random.integers(0, 7))) for padded in padded_shape]
        input_maps = [
            index_map(side, (padded - side) // 2, (padded - side + 1) // 2)
            for side, padded in zip(input_shape, padded_shape, strict=True)
        ]
        output = self.signed(*self.shape)
        image = self.signed(*input_shape)
        weights = self.maybe(self.positive(*self.shape))
        return [output, image, weights, *input_maps, *output_maps]

    def taps(self, *shape):
        """Return taps of which some are zero."""
        return (self.random.normal(size=shape) * (self.random.random(shape) < 0.7)).astype(self.dtype)


class Transform:
    """A volume, and the spectrum of a grid that is a little larger. Values are small, as nothing is normalised."""

    def __init__(self, d):
        self.d = d
        self.volume = d.signed()[0] / 20
        self.sides = [fast_length(side + d.choice(0, 3)) for side in self.volume.shape]
        self.depth, _, self.width = self.volume.shape
        self.lines = (self.sides[0], self.sides[1] // 2 + 1)
        angles = [-2 * np.pi * np.arange(side) / side for side in self.sides]
        # The twiddle factors along the depth, the rows and the columns.
        self.deep, self.down, self.across = (np.array([np.cos(at), np.sin(at)], d.dtype) for at in angles)

    def spectrum(self):
        return self.d.signed(2, *self.lines, fourier.round_up_to_blocks(self.sides[2])) / 200

    def table(self, parts):
        """Return a blocked transfer function, which is real if it has one part."""
        return fourier.to_blocked_layout(*self.d.signed(parts, *self.lines, self.sides[2]))


def transforming(arguments):
    """Make a case from a function of a `Draw` and a `Transform`, called `t` for short."""
    return lambda d: arguments(d, Transform(d))


def direct(d):
    taps = d.random.integers(1, 8, 2)
    return [*d.correlation(taps), d.taps(*taps)]


def separable(d):
    rank, *taps = d.random.integers(1, 6, 3)
    return [*d.correlation(taps), d.taps(rank, taps[0]), d.taps(rank, taps[1])]


def fsip_to_build(d):
    pattern = d.pattern()
    offsets = np.unique([b - a for k, a in enumerate(pattern) for b in pattern[: k + 1]], axis=0)
    bands = 0.02 * d.images(len(offsets))
    bands[-1] += 1  # the main diagonal
    return [d.images(len(pattern)), bands, d.curvature(), d.diagonal(), pattern, offsets, d.stencil]


def fsip_to_apply(d):
    pattern = d.pattern()
    return [*d.images(2), d.images(len(pattern)), pattern]


def stamps_on_plane(d):
    corners = d.random.integers(-9, np.add(d.shape, 3), (30, 2)).astype(np.int32)
    return [d.signed(*d.shape), d.signed(30, 7, 7), corners]


def pairs_of_stamps(d):
    side = d.choice(1, 5, 21)
    parameters = d.choice(1, 3)
    stars = d.random.integers(0, 6, (40, 2))
    shifts = d.random.integers(-side - 1, side + 2, (40, 2))
    left, right = d.signed(2, 6, parameters, side, side)
    return [d.signed(40, parameters, parameters), left, right, np.hstack([stars, shifts]).astype(np.int32)]


def penalty_dual(d):
    height = d.maybe(d.field(d.components // d.group) + 1)
    step = d.step if d.group == 1 and height is None else d.step._replace(barrier=0.0)
    return [d.field() / 2, d.signed(), Ball(height, d.group, 1.0 if step.barrier else 0.9, 0.1, 0.4), d.stencil, step]


class Grouping:
    """The arrays for patch matching. The image holds whole numbers, so that distances between patches are exact."""

    def __init__(self, d):
        self.patches = patches.Patches(side=6, stride=d.choice(2, 4), reach=d.choice(2, 3))
        rows, cols = (min(max(side, 6), 150) for side in d.shape)
        self.image = np.rint(8 * d.signed(d.grid[0], 1, rows, cols))
        counts = [len(self.patches.starts(side)) for side in (rows, cols)]
        offsets = (2 * self.patches.reach + 1) ** 2
        self.matches = d.random.integers(0, offsets, (*counts, 16)).astype(d.dtype)
        self.threshold = d.choice(5.0, 5.0, 0.0)
        self.strips = d.signed(d.grid[0], counts[0], self.patches.strip_rows, cols)


def grouping(arguments):
    """Make a case from a function of a `Grouping`, called `g` for short."""
    return lambda d: arguments(Grouping(d))


def windowed(d):
    """Return the arguments of `cut_windows`. Some windows lie partly or wholly beyond the volume."""
    volume = d.signed()[0]
    sides = [int(d.random.integers(1, most)) for most in (4, 30, 40)]
    starts = tuple(d.random.integers(-9, side + 2, d.choice(1, 2, 3)).astype(np.int32) for side in volume.shape)
    shares = tuple(d.signed(len(at), side) for at, side in zip(starts, sides, strict=True))
    return [d.signed(int(np.prod([len(at) for at in starts])), *sides), volume, starts, shares]


def windows_to_join(d):
    pieces, volume, starts, shares = windowed(d)
    return [volume, pieces, starts, shares]


CASES = {
    windows.cut_windows: windowed,
    windows.join_windows: windows_to_join,
    patches.match_patches: grouping(lambda g: [g.matches, g.image, g.patches]),
    patches.shrink_groups: grouping(lambda g: [g.strips, g.image / 8, g.matches, g.patches, g.threshold]),
    patches.gather_strips: grouping(lambda g: [g.image, g.strips, g.patches]),
    convolve.convolve_direct: direct,
    convolve.convolve_separable: separable,
    fourier.fourier_down: transforming(lambda d, t: [t.spectrum(), t.volume, t.down]),
    fourier.fourier_up: transforming(lambda d, t: [t.volume, t.spectrum(), d.maybe(t.volume + 1), t.down, 0.5]),
    fourier.fourier_deep: transforming(lambda d, t: [t.spectrum(), t.deep, t.depth, t.width, d.choice(True, False)]),
    fourier.fourier_filter: transforming(
        lambda d, t: [t.spectrum(), t.table(d.choice(1, 2)), t.across, t.width, t.sides[2], d.choice(True, False)]
    ),
    fourier.fourier_solve: transforming(
        lambda d, t: [t.spectrum(), t.spectrum(), t.table(2), t.table(1), t.across, t.width]
    ),
    stencil.differences: lambda d: [d.field(), d.signed(), d.stencil],
    stencil.add_differences_adjoint: lambda d: [d.signed(), d.field(), d.stencil, 0.7],
    stencil.add_curvature: lambda d: [*d.images(2), d.curvature(), d.diagonal(), d.stencil],
    vectors.dot: lambda d: [d.positive(), d.positive()],
    vectors.combine: lambda d: [*d.images(2), 0.5, -2.0],
    vectors.advance: lambda d: [*d.images(3), 0.5, -2.0],
    vectors.multiply: lambda d: [*d.images(3)],
    fourier.fourier_across: transforming(lambda d, t: [t.table(2), t.spectrum(), t.across]),
    vectors.mix_channels: lambda d: [d.signed(), d.signed(d.grid[0], d.grid[0])],
    ranks.median_of_nine: lambda d: [*d.images(2)],
    ranks.greatest_around: lambda d: [*d.images(2), d.choice(1, 2, 8), d.choice(1, -1), d.choice(True, False)],
    fit.squares: lambda d: [*d.images(2), d.maybe(d.positive())],
    fit.deviance: lambda d: [
        d.signed() / 5,
        d.maybe(d.signed()),
        d.signed() / 5,
        d.positive() * (d.signed() > -0.5),
        d.known(),
    ],
    fit.intensity_of_root: lambda d: [*d.images(3), 0.3],
    active_set.freeze: lambda d: [*d.images(4), 2.0],
    active_set.project_step: lambda d: [*d.images(2), d.positive(), d.diagonal(), 0.5, 0.0],
    active_set.projected_squares: lambda d: [d.signed(), d.positive(), 0.5, d.choice(0.0, -np.inf)],
    ranks.mean_around: lambda d: [*d.images(2), d.choice(1, 2, 8), d.choice(1.0, 2.0)],
    stamps.add_stamps: stamps_on_plane,
    stamps.stamp_products: pairs_of_stamps,
    quasi_newton.close_pair: lambda d: [*d.images(4), d.history(2), 0.0],
    quasi_newton.mix_gradient: lambda d: [*d.images(3), d.history(3), -0.9, (0.3, -0.5, 0.7), 0.0],
    quasi_newton.free_products: lambda d: [*d.images(3), d.history(3), 0.0],
    quasi_newton.mix_direction: lambda d: [*d.images(4), d.history(2), 0.8, (0.3, -0.5, 0.7), 0.0],
    fsip.fsip_build: fsip_to_build,
    fsip.fsip_apply: fsip_to_apply,
    first_order.primal_step: lambda d: [
        *d.images(3),
        d.field(),
        d.stencil,
        PrimalStep(tau=0.3, shrink=0.9, floor=0.0, barrier=d.step.barrier, relax=1.8),
    ],
    first_order.extrapolate: lambda d: [*d.images(2), 1.8],
    first_order.fit_dual_step: lambda d: [
        *d.images(3),
        d.maybe(d.positive() * (d.signed() > -0.5)),
        d.choice(True, False),
        d.step,
    ],
    first_order.poisson_dual_step: lambda d: [*d.images(3), d.positive(), d.maybe(d.signed().clip(0)), d.step],
    first_order.floor_dual_step: lambda d: [*d.images(2), d.step],
    first_order.penalty_dual_step: penalty_dual,
    smooth_norm.norm_sum: lambda d: [d.signed(), d.maybe(d.field()), d.stencil, d.group, 0.1],
    smooth_norm.add_norm_gradient: lambda d: [*d.images(2), d.stencil, d.group, 0.1, 0.3],
    smooth_norm.add_faint_edges: lambda d: [*d.images(2), d.stencil, 0.2 * d.components, 0.3],
    smooth_norm.norm_curvature: lambda d: [
        d.field(d.components // d.group),
        d.field(),
        d.signed(),
        d.stencil,
        0.1,
        0.3,
    ],
    smooth_norm.norm_dual_step: lambda d: [d.field(), *d.images(2), d.stencil, d.group, 0.3, 0.8],
    interior_point.split_linearise: lambda d: [
        *d.planes(2),
        d.planes(4) + 1,
        d.planes(),
        d.maybe(d.planes(3)),
        0.1,
        d.choice(0.0, 0.4),
    ],
    interior_point.split_direction: lambda d: [
        d.planes(3),
        d.planes(4) + 1,
        *d.planes(4),
        0.1,
        d.choice(0.0, 0.4),
        d.choice(True, False),
    ],
    interior_point.split_advance: lambda d: [d.planes(4) + 1, d.planes(3), 0.3, 0.2],
}
