# Empty takes the first Python that is new enough.
PYTHON ?=
BIN := .venv/bin
PIP := $(BIN)/python -m pip
KERNEL_TEST := tests/system/test_kernels.py
IMAGE_TEST := tests/system/test_image.py

.PHONY: demo data docs test pytest kernels image lint schemas pins hooks

demo: .venv/installed
	$(BIN)/bayesbold --demo demo --overwrite

data: .venv/installed-for-tests
	$(BIN)/python -m tools.data $(DATA_ARGS)

docs: .venv/installed-for-tests
	$(BIN)/mkdocs build --strict

# Side by side, so that no core idles while the kernels compile or the image is built.
test:
	$(MAKE) --jobs 4 --keep-going lint docs image pytest

pytest: kernels
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal \
		--deselect $(KERNEL_TEST) --deselect $(IMAGE_TEST) $(PYTEST_ARGS)

image: .venv/installed-for-tests
	$(BIN)/pytest --quiet $(IMAGE_TEST)

# This test compiles every kernel into the cache. Run first, it spares each worker doing so for itself.
kernels: .venv/installed-for-tests
	$(BIN)/pytest --quiet $(KERNEL_TEST)

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

hooks: .venv/installed-for-tests
	$(BIN)/pre-commit install

schemas: .venv/installed
	$(BIN)/python -m tools.generate

pins: .venv/installed-for-tests
	$(BIN)/python -m tools.pins > requirements.txt

.venv/made:
	sh tools/make_venv.sh $(PYTHON)
	touch $@

.venv/installed: pyproject.toml | .venv/made
	$(PIP) install --quiet --editable .
	touch $@

.venv/installed-for-tests: pyproject.toml | .venv/made
	$(PIP) install --quiet --editable '.[test]'
	touch $@ .venv/installed
