# Each target sets up a virtual environment of its own on first use.
PYTHON ?= python3
BUILD_INPUTS := pyproject.toml setup.py $(wildcard restore_cli/kernels/c/*)
# Modules are compiled as they are first imported, which is quicker than compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test bench papers

demo: .venv-demo/installed
	@mkdir -p build/demo
	.venv-demo/bin/restore auto sample_images/photo.jpg -o build/demo/photo.png --report build/demo/photo-report.png
	.venv-demo/bin/restore auto sample_images/sky.fits -o build/demo/sky.fits --report build/demo/sky-report.png
	.venv-demo/bin/restore auto sample_images/stack.ome.tif -o build/demo/stack.ome.tif \
		--report build/demo/stack-report.png
	@echo "Open the three reports in build/demo/ to see each picture before and after."

test: .venv-test/installed
	.venv-test/bin/pytest --numprocesses 2 --dist worksteal

# ONLY picks parts, as in: make bench ONLY="race quality"
bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks $(ONLY)

papers: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.papers $(ONLY)

.venv-bench/installed: EXTRAS = bench
.venv-demo/installed: EXTRAS = fits,plot
.venv-test/installed: EXTRAS = dev

# Editable, so that the compiled kernels are built beside the sources that the tests import.
.venv-%/installed: $(BUILD_INPUTS)
	@echo "Installing into $(@D). Compiling the kernels takes about half a minute."
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile --disable-pip-version-check --editable ".[$(EXTRAS)]"
	touch $@
