"""Every compiled kernel, on every instruction set this processor has, against its NumPy twin."""

import importlib.util
import shlex
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from restore_cli import kernels
from restore_cli.kernels import (
    active_set,
    convolve,
    dispatch,
    first_order,
    fsip,
    interior_point,
    stencil,
    total_variation,
    vectors,
)

pytestmark = pytest.mark.skipif(dispatch.compiled is None, reason="the kernels are not compiled")

SIDES = st.sampled_from([1, 2, 3, 5, 15, 16, 17, 33, 63, 65, 129, 150, 200, 257])


class Draw:
    def __init__(self, shape, dtype, seed):
        self.shape, self.dtype, self.random = shape, dtype, np.random.default_rng(seed)
        self.order, self.barrier = int(self.random.integers(1, 3)), self.maybe(0.01) or 0.0

    def signed(self, *planes):
        return self.random.uniform(-0.7, 0.7, (*planes, *self.shape)).astype(self.dtype)

    def positive(self, *planes):
        return self.signed(*planes) + 1

    def maybe(self, array):
        return array if self.random.random() < 0.6 else None

    def curvature(self):
        coupled = self.order == 1 and self.random.random() < 0.6
        return np.concatenate([self.positive(2), 0.3 * self.signed(1)]) if coupled else self.positive(2)

    def diagonal(self):
        return self.maybe(np.where(self.signed() > 0.5, np.inf, self.positive()).astype(self.dtype))

    def pattern(self):
        p, q = self.random.integers(0, 3, 2)
        offsets = [(i, j) for i in range(-p, 1) for j in range(-q, q + 1) if (i, j) <= (0, 0)]
        return np.array([at for at in offsets if at == (0, 0) or self.random.random() < 0.8], np.int32)

    def correlation(self, taps):
        def map_of(count, before, after):
            margins = self.random.integers(-1, count, before + after)
            return np.r_[margins[:before], :count, margins[before:]].astype(np.int32)

        outs = [map_of(side, *self.random.integers(0, 3, 2)) for side in self.shape]
        lengths = [len(out) + reach - 1 for out, reach in zip(outs, taps, strict=True)]
        sides = [max(1, length - int(self.random.integers(0, 7))) for length in lengths]
        ins = [map_of(n, (m - n) // 2, (m - n + 1) // 2) for n, m in zip(sides, lengths, strict=True)]
        source = self.random.normal(size=sides).astype(self.dtype)
        return [self.signed(), source, self.maybe(self.positive()), *ins, *outs]

    def taps(self, *shape):
        return (self.random.normal(size=shape) * (self.random.random(shape) < 0.7)).astype(self.dtype)


def direct(d):
    taps = d.random.integers(1, 8, 2)
    return [*d.correlation(taps), d.taps(*taps)]


def separable(d):
    rank, *taps = d.random.integers(1, 6, 3)
    return [*d.correlation(taps), d.taps(rank, taps[0]), d.taps(rank, taps[1])]


def build(d):
    pattern = d.pattern()
    offsets = np.unique([b - a for k, a in enumerate(pattern) for b in pattern[: k + 1]], axis=0)
    bands = 0.02 * d.signed(len(offsets))
    bands[-1] += 1
    return [d.signed(len(pattern)), bands, d.curvature(), d.diagonal(), pattern, offsets, d.order]


def apply(d):
    pattern = d.pattern()
    return [d.signed(), d.signed(), d.signed(len(pattern)), pattern]


CASES = {
    convolve.convolve_direct: direct,
    convolve.convolve_separable: separable,
    stencil.differences: lambda d: [d.signed(2), d.signed(), d.order],
    stencil.add_differences_adjoint: lambda d: [d.signed(), d.signed(2), d.order],
    stencil.add_curvature: lambda d: [d.signed(), d.signed(), d.curvature(), d.diagonal(), d.order],
    vectors.dot: lambda d: [d.positive(), d.positive()],
    vectors.combine: lambda d: [d.signed(), d.signed(), 0.5, -2.0],
    vectors.advance: lambda d: [d.signed(), d.signed(), d.signed(), 0.5, -2.0],
    vectors.misfit: lambda d: [d.signed(), d.signed(), d.maybe(d.positive())],
    active_set.freeze: lambda d: [*d.signed(4), 2.0, 0.1],
    active_set.project_step: lambda d: [d.signed(), d.signed(), d.positive(), d.diagonal(), 0.5, 0.0],
    fsip.fsip_build: build,
    fsip.fsip_apply: apply,
    first_order.primal_step: lambda d: [
        d.signed(),
        d.signed(),
        d.signed(),
        d.signed(2),
        0.3,
        0.9,
        0.0,
        d.barrier,
        1.8,
        d.order,
    ],
    first_order.fit_dual_step: lambda d: [
        d.signed(),
        d.signed(),
        d.signed(),
        d.maybe(d.positive()),
        0.3,
        0.9,
        0.4,
        d.barrier,
        1.8,
    ],
    first_order.penalty_dual_step: lambda d: [
        d.signed(2),
        d.signed(),
        0.3,
        0.9,
        0.4,
        d.barrier,
        1.8,
        d.maybe(1) == 1,
        d.order,
    ],
    total_variation.tv_optimality: lambda d: [d.signed(), d.positive(), d.signed(2), 0.3, 0.1, 0.2, 0.0],
    total_variation.tv_curvature: lambda d: [d.signed(3), d.signed(), d.signed(2), 0.3, 0.1],
    total_variation.tv_dual_step: lambda d: [d.signed(2), d.signed(2), d.signed(), d.signed(), 0.1],
    interior_point.split_linearise: lambda d: [*d.signed(2), d.positive(4), d.signed(), d.maybe(d.signed(3)), 0.1],
    interior_point.split_direction: lambda d: [d.signed(3), d.positive(4), *d.signed(4), 0.1, d.maybe(1) == 1],
    interior_point.split_advance: lambda d: [d.positive(4), d.signed(3), 0.3, 0.2],
}


@pytest.fixture(params=[*dispatch.TARGETS, "64-byte vectors"], scope="module")
def build_under_test(request, tmp_path_factory):
    if request.param not in dispatch.TARGETS:
        yield with_wide_vectors(tmp_path_factory.mktemp("build"))
        return
    if not dispatch.compiled.select_target(request.param):
        pytest.skip("this processor lacks the instruction set")
    yield dispatch.compiled
    dispatch.compiled.select_target(kernels.backend().removeprefix("compiled (").removesuffix(")"))


def with_wide_vectors(folder):
    """The kernels with the vectors of AVX-512 but not its instructions, which any processor can run."""
    sources, library = Path(kernels.__file__).with_name("c").glob("*.c"), folder / "_compiled.so"
    link = shlex.split(sysconfig.get_config_var("LDSHARED"))
    flags = ["-O1", "-fPIC", "-pthread", "-w", "-DBASELINE_ONLY", "-DVECTOR_BYTES=64"]
    subprocess.run([*link, *flags, "-I", sysconfig.get_path("include"), *sources, "-o", library], check=True)
    return importlib.util.module_from_spec(importlib.util.spec_from_file_location("_compiled", library))


def outcome(function, arguments):
    copies = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
    totals = function(*copies)
    return [a for a in copies if isinstance(a, np.ndarray)], np.atleast_1d(totals or 0.0)


def test_every_kernel_has_a_case():
    exported = {name for name in dir(dispatch.compiled) if not name.startswith("_")}
    assert exported - {"select_target"} == {kernel.__name__ for kernel in CASES}


@pytest.mark.parametrize("kernel", CASES, ids=lambda kernel: kernel.__name__)
@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(shape=st.tuples(SIDES, SIDES), dtype=st.sampled_from([np.float32, np.float64]), seed=st.integers(0, 999))
def test_kernel_equals_its_twin(build_under_test, kernel, shape, dtype, seed):
    arguments = CASES[kernel](Draw(shape, dtype, seed))
    arrays, totals = outcome(getattr(build_under_test, kernel.__name__), [1, *arguments])
    expected, expected_totals = outcome(kernel.__wrapped__, arguments)
    tolerance = 300 * np.finfo(dtype).eps
    for array, twin in zip(arrays, expected, strict=True):
        np.testing.assert_allclose(array, twin, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(totals, expected_totals, rtol=tolerance, atol=tolerance * np.prod(shape))


@pytest.mark.parametrize("kernel", CASES, ids=lambda kernel: kernel.__name__)
def test_threads_change_no_bit(kernel):
    arguments = CASES[kernel](Draw((259, 203), np.float32, 1))
    arrays, totals = outcome(kernel, arguments)
    with kernels.threads(3):
        shared, shared_totals = outcome(kernel, arguments)
    assert all(map(np.array_equal, [*arrays, totals], [*shared, shared_totals]))


def test_a_failed_pivot_falls_back_for_its_pixel_alone():
    pattern = np.array([[0, -1], [0, 0]], np.int32)
    bands = np.stack([np.full((1, 40), 1.0), np.full((1, 40), 4.0)])
    bands[0, 0, 20] = 9
    for function in (fsip.fsip_build, fsip.fsip_build.__wrapped__):
        factor = np.zeros((2, 1, 40))
        assert function(factor, bands, np.zeros((2, 1, 40)), None, pattern, pattern, 1) == 1
        assert factor[:, 0, 20].tolist() == [0, 0.5]
        assert np.count_nonzero(factor[0]) == 38


SQUARE = np.zeros((4, 4))
LINE = np.arange(4, dtype=np.int32)


@pytest.mark.parametrize(
    ("kernel", "arguments", "complaint"),
    [
        (vectors.dot, [SQUARE, np.zeros((4, 5))], "differ in shape"),
        (vectors.dot, [SQUARE, SQUARE.astype("f4")], "all float32 or all float64"),
        (vectors.dot, [SQUARE.astype(int), SQUARE.astype(int)], "all float32 or all float64"),
        (vectors.dot, [SQUARE, SQUARE.astype(SQUARE.dtype.newbyteorder())], "all float32 or all float64"),
        (vectors.dot, [SQUARE, SQUARE.T], "contiguous"),
        (vectors.dot, [SQUARE, None], "expected an array"),
        (vectors.dot, [SQUARE[:0], SQUARE[:0]], "none empty"),
        (vectors.dot, [SQUARE], "too few"),
        (vectors.combine, [SQUARE, SQUARE, 1, 1], "overlaps"),
        (vectors.combine, [SQUARE, SQUARE.copy(), 1, "1"], "expected a number"),
        (vectors.combine, [np.frombuffer(bytes(32)), np.zeros(4), 1, 1], "read-only"),
        (stencil.differences, [np.zeros((3, 4, 4)), SQUARE, 1], "planes"),
        (stencil.differences, [np.zeros((2, 4, 4)), SQUARE, 3], "order"),
        (convolve.convolve_direct, [SQUARE.copy(), SQUARE, None, LINE + 1, LINE, LINE, LINE, np.ones(1)], "map"),
        (convolve.convolve_direct, [SQUARE.copy(), SQUARE, None, LINE, LINE, LINE, LINE, np.ones(2)], "taps"),
        (fsip.fsip_apply, [SQUARE.copy(), SQUARE, np.zeros((2, 4, 4)), LINE.reshape(2, 2)], "ascend"),
    ],
)
def test_the_boundary_refuses(kernel, arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        kernel(*arguments)
