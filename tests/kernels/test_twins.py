"""Every compiled kernel, on every instruction set this processor has, against its "twin" in NumPy.

The twin is the kernel's `__wrapped__` function.
"""

import copy
import importlib.util
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from restore_cli import kernels
from restore_cli.kernels import convolve, dispatch, fourier, fsip, stencil, vectors
from restore_cli.model.circulant import fast_length
from restore_cli.model.differences import Differences
from tests.kernels.cases import CASES, Draw

pytestmark = pytest.mark.skipif(dispatch.compiled is None, reason="the kernels are not compiled")

SOURCES = sorted(Path(kernels.__file__).with_name("c").glob("*.c"))
SIDES = st.sampled_from([1, 2, 3, 5, 15, 16, 17, 33, 63, 65, 129, 150, 200, 257])


@pytest.fixture(scope="module")
def wide_vectors(tmp_path_factory):
    """Build the kernels with AVX-512's vector width but not its instructions, so that any processor can run them.

    Return None if this processor has AVX-512 itself, or if there is no compiler.
    """
    if dispatch.compiled.select_target("avx512"):
        return None
    if sys.platform == "win32":  # Windows' Python names no compiler, and Zig cannot compile under Wine 8
        return None
    library = tmp_path_factory.mktemp("build") / "_compiled.so"
    link = shlex.split(sysconfig.get_config_var("LDSHARED"))
    flags = ["-O0", "-fPIC", "-pthread", "-w", "-DBASELINE_ONLY", "-DVECTOR_BYTES=64"]
    subprocess.run([*link, *flags, "-I", sysconfig.get_path("include"), *SOURCES, "-o", library], check=True)
    return importlib.util.module_from_spec(importlib.util.spec_from_file_location("_compiled", library))


def builds(wide_vectors):
    """Yield the compiled module with each instruction set selected in turn, after the wide build if there is one.

    The last set that this processor has is its best, which then stays selected.
    """
    if wide_vectors is not None:
        yield wide_vectors
    for target in reversed(dispatch.TARGETS):
        if dispatch.compiled.select_target(target):
            yield dispatch.compiled


def outcome(function, arguments):
    """Call a kernel on copies of its arguments, and return all its arrays and its totals."""
    copies = copy.deepcopy(arguments)
    totals = function(*copies)
    flat = [item for argument in copies for item in (argument if isinstance(argument, tuple) else [argument])]
    return [item for item in flat if isinstance(item, np.ndarray)], np.atleast_1d(totals or 0.0)


def assert_equals_twin(kernel, draw, wide_vectors):
    arguments = CASES[kernel](draw)
    tolerance = 300 * np.finfo(draw.dtype).eps
    expected, expected_totals = outcome(kernel.__wrapped__, arguments)
    # Run every build before comparing, so that a failure still leaves the best instruction set selected.
    one_thread = [1, *arguments]  # a compiled function takes the number of threads first
    outcomes = [outcome(getattr(build, kernel.__name__), one_thread) for build in builds(wide_vectors)]
    for arrays, totals in outcomes:
        for array, twin in zip(arrays, expected, strict=True):
            np.testing.assert_allclose(array, twin, rtol=tolerance, atol=tolerance)
        np.testing.assert_allclose(totals, expected_totals, rtol=tolerance, atol=tolerance * np.prod(draw.shape))


def test_every_kernel_has_a_case():
    exported = {name for name in dir(dispatch.compiled) if not name.startswith("_")}
    assert exported - {"select_target", "reuse_freed_memory"} == {kernel.__name__ for kernel in CASES}


@pytest.mark.parametrize("kernel", CASES, ids=lambda kernel: kernel.__name__)
@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(shape=st.tuples(SIDES, SIDES), dtype=st.sampled_from([np.float32, np.float64]), seed=st.integers(0, 999))
def test_kernel_equals_its_twin(wide_vectors, kernel, shape, dtype, seed):
    assert_equals_twin(kernel, Draw(shape, dtype, seed), wide_vectors)


@pytest.mark.parametrize("kernel", CASES, ids=lambda kernel: kernel.__name__)
def test_threads_change_no_bit(kernel):
    arguments = CASES[kernel](Draw((259, 203), np.float32, 1))
    arrays, totals = outcome(kernel, arguments)
    with kernels.threads(3):
        threaded, threaded_totals = outcome(kernel, arguments)
    assert all(map(np.array_equal, [*arrays, totals], [*threaded, threaded_totals]))


@pytest.mark.parametrize("length", sorted({fast_length(side) for side in range(2, 1300)}))
def test_the_transforms_of_every_fast_length(wide_vectors, length):
    """Each length has its own sequence of radices."""
    for kernel in (fourier.fourier_down, fourier.fourier_up, fourier.fourier_filter):
        for seed, shape in enumerate([(length, 3), (3, length), (length - 1, 2), (2, length - 1)]):
            assert_equals_twin(kernel, Draw(shape, np.float64, seed), wide_vectors)


def test_edge_padded_equals_numpys_edge_padding():
    array = np.arange(24.0).reshape(2, 3, 4)
    margins = [(0, 0), (2, 1), (0, 3)]
    assert np.array_equal(kernels.edge_padded(array, margins), np.pad(array, margins, "edge"))


def test_a_failed_pivot_falls_back_for_its_pixel_alone():
    pattern = np.array([[0, -1], [0, 0]], np.int32)
    # A tridiagonal matrix with 4 on its diagonal and 1 beside it. The 9 makes the block of pixel 20 indefinite.
    bands = np.multiply.outer([1.0, 4.0], np.ones((1, 1, 1, 40)))
    bands[0, ..., 20] = 9
    no_curvature = stencil.Curvature(np.zeros((1, 1, 1, 40)))
    first_differences = Differences().stencil((1, 1, 1, 40), float)
    for function in (fsip.fsip_build, fsip.fsip_build.__wrapped__):
        factor = np.zeros_like(bands)
        assert function(factor, bands, no_curvature, None, pattern, pattern, first_differences) == 1
        # Pixel 20 falls back to 1 / sqrt(4) on the diagonal. Of the 40 pixels, only it and pixel 0 have no other entry.
        assert factor[..., 20].ravel().tolist() == [0, 0.5]
        assert np.count_nonzero(factor[0]) == 38


FIRST_DIFFERENCES = Differences().stencil((1, 1, 4, 4), float)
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
        (stencil.differences, [np.zeros((3, 1, 4, 4)), SQUARE, FIRST_DIFFERENCES], "planes"),
        (
            stencil.differences,
            [np.zeros((2, 1, 4, 4)), SQUARE, FIRST_DIFFERENCES._replace(boxes=FIRST_DIFFERENCES.boxes + 1)],
            "leaves the grid",
        ),
        (convolve.convolve_direct, [SQUARE.copy(), SQUARE, None, LINE + 1, LINE, LINE, LINE, np.ones(1)], "map"),
        (convolve.convolve_direct, [SQUARE.copy(), SQUARE, None, LINE, LINE, LINE, LINE, np.ones(2)], "taps"),
        (fsip.fsip_apply, [SQUARE.copy(), SQUARE, np.zeros((2, 1, 4, 4)), LINE.reshape(2, 2)], "ascend"),
    ],
)
def test_faulty_arguments_are_refused(kernel, arguments, complaint):
    with pytest.raises(ValueError, match=complaint):
        kernel(*arguments)


@pytest.mark.parametrize("letter", np.typecodes["AllInteger"] + "f")
def test_any_signed_32_bit_type_is_accepted_for_indices(letter):
    """Which C type has 32 bits depends on the system: on Windows both int and long do."""
    line = LINE.astype(letter)
    blurred = np.zeros((4, 4))
    arguments = [blurred, np.eye(4), None, line, line, line, line, np.ones(1)]
    if line.dtype.kind == "i" and line.itemsize == 4:
        convolve.convolve_direct(*arguments)
        assert np.array_equal(blurred, np.eye(4))
    else:
        with pytest.raises(ValueError, match="indices must be int32"):
            convolve.convolve_direct(*arguments)
