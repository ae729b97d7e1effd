BIN := .venv/bin
# The tests run two at a time, so each gets one thread.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile

.PHONY: demo test test-all test-slow lint docs bench skill notebooks setup lock

demo: setup
	$(BIN)/python -m rainfield demo

# Every part, quickly.
test: setup
	$(PYTEST)

# Those, and then the others that CI runs. The browser's tests read the manual's site.
test-all: test docs
	$(PYTEST) -m "(long or examples or calibration or browser) and not slow"

test-slow: setup
	$(PYTEST) -m slow

lint: setup
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/lint-imports

# The manual as a site. Any warning is an error.
docs: setup
	$(BIN)/python -m sphinx -W --keep-going -E -q -c docs -d build/doctrees . build/site
	@echo "Open build/site/index.html"

bench: setup
	$(BIN)/python -m benchmarks

skill: setup
	$(BIN)/python -m pip install --quiet --constraint requirements.lock --editable ".[peers]"
	$(BIN)/python -m benchmarks.skill
	$(BIN)/python -m benchmarks.spectral_accuracy
	$(BIN)/python -m benchmarks.merging
	$(BIN)/python -m benchmarks.large
	$(BIN)/python -m benchmarks.live

# Runs the course and stores its outputs.
notebooks: setup
	$(BIN)/python -m pip install --quiet --constraint requirements.lock --editable ".[notebooks]"
	$(BIN)/python scripts/run_notebooks.py

setup:
	@sh scripts/setup.sh

# After a change to the dependencies: pin the newest versions that pyproject.toml allows.
lock: setup
	rm -rf build/lock && $(BIN)/python -m venv build/lock
	build/lock/bin/python -m pip install --quiet ".[radar,gis,cluster,examples,docs,dev]"
	build/lock/bin/python -m pip freeze --all --exclude pip --exclude rainfield > requirements.lock
