# Each target sets up the virtual environment that it needs on first use.
PYTHON ?= python3
ZIG = $(CURDIR)/.venv-wheel/bin/python3 -m ziglang cc -target $(shell uname -m)-linux-gnu.2.17
BUILD_INPUTS := pyproject.toml setup.py $(wildcard restore_cli/kernels/c/*)
# pip is told not to compile the packages to bytecode (--no-compile), which saves time. Python must therefore be
# allowed to cache each module's bytecode when it first imports the module.
unexport PYTHONDONTWRITEBYTECODE

QUICK_TESTS = tests/kernels/test_twins.py tests/model tests/linalg tests/methods tests/data tests/options

export WINE_ENV ?= .venv-wine
WINDOWS_KERNELS = restore_cli/kernels/_compiled.pyd

.DELETE_ON_ERROR:
.PHONY: demo test test-quick lint test-windows bench train papers wheel

demo: .venv-demo/installed
	.venv-demo/bin/restore auto sample_images/photo.jpg sample_images/sky.fits sample_images/stack.ome.tif \
		-o build/demo/ --overwrite --report build/demo/report.html
	@echo "Open build/demo/report.html in a browser to see each image before and after."

# Each of pytest's two workers uses a core, so extra BLAS threads would only compete with them.
# -rfEs lists the failures, the errors and the skipped tests. The web page's test is skipped without Chromium.
test: .venv-test/installed
	OPENBLAS_NUM_THREADS=1 .venv-test/bin/pytest -rfEs --numprocesses 2 --dist worksteal

# Tests the numerical core and the options, in under a minute on two cores once the environment is installed.
test-quick: .venv-test/installed
	OPENBLAS_NUM_THREADS=1 .venv-test/bin/pytest --numprocesses 2 --dist worksteal $(QUICK_TESTS)

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy
	.venv-test/bin/lint-imports

# Runs the tests under Wine, on Windows' Python with kernels compiled for Windows. tools/wine.sh says what that needs.
# RESTORE_KERNELS is cleared so that the compiled kernels are chosen, and the first command checks that they load.
# PYTEST_ARGS goes to pytest, as in: make test-windows PYTEST_ARGS="tests/files -x"
test-windows: $(WINDOWS_KERNELS)
	RESTORE_KERNELS= tools/wine.sh python -m restore_cli --version | grep compiled
	RESTORE_KERNELS= OPENBLAS_NUM_THREADS=1 tools/wine.sh python -m pytest -rfEs $(PYTEST_ARGS)

# ONLY picks some of the benchmarks, as in: make bench ONLY="race quality"
bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks $(ONLY)

# Makes the confidence network's examples in build/, trains it, and replaces its weights.
train: .venv-train/installed
	OPENBLAS_NUM_THREADS=1 .venv-train/bin/python -m training.examples build/examples
	.venv-train/bin/python -m training.fit build/examples restore_cli/stages/confidence/weights.npz

# Repeats the experiments of the methods' papers. ONLY picks some of them, as in: make papers ONLY="fu chen"
papers: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.papers $(ONLY)

# Builds a wheel for Linux with glibc 2.17 or later. Zig links against glibc 2.17, whichever version this machine has.
wheel:
	$(PYTHON) -m venv .venv-wheel
	.venv-wheel/bin/pip install --quiet --disable-pip-version-check --upgrade auditwheel patchelf setuptools ziglang
	rm -rf build/wheel build/lib.* build/temp.*
	CC="$(ZIG)" LDSHARED="$(ZIG) -shared" \
		.venv-wheel/bin/pip wheel --quiet --no-deps --no-build-isolation --wheel-dir build/wheel .
	PATH="$(CURDIR)/.venv-wheel/bin:$$PATH" auditwheel repair --wheel-dir dist build/wheel/*.whl

.venv-bench/installed: EXTRAS = bench
.venv-demo/installed: EXTRAS = fits
.venv-test/installed: EXTRAS = dev
.venv-train/installed: EXTRAS = train

# The install is editable, so that the compiled kernels are built beside the sources that the tests import.
.venv-%/installed: $(BUILD_INPUTS)
	@echo "Installing into $(@D). Compiling the kernels takes about half a minute."
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile --disable-pip-version-check --editable ".[$(EXTRAS)]"
	touch $@

$(WINE_ENV)/installed: pyproject.toml $(wildcard tools/wine*)
	PYTHON="$(PYTHON)" tools/wine.sh install
	touch $@

$(WINDOWS_KERNELS): setup.py $(wildcard restore_cli/kernels/c/*) | $(WINE_ENV)/installed
	tools/wine.sh compile
