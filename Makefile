# Each target sets up what it needs in one virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST_CUPY := 14.2.0
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: run test bench lint docs notebooks gpu-notebooks gpu-bench platforms frameworks nvrtc12 oldest-cupy clean

run: $(VENV)/.device
	$(BIN)/python -m benchmarks.demo $(ARGS)

# The workers fill the cores, so only the tests of threading use several threads.
test: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/docs/html
	cp build/docs/html/README.html build/docs/html/index.html
	@echo "Open build/docs/html/index.html."

notebooks: $(VENV)/.notebooks $(VENV)/.frameworks
	$(BIN)/python ci/notebooks.py $(ARGS)

gpu-notebooks: $(VENV)/.notebooks $(VENV)/.test
	$(BIN)/python -m tests.support.gpu $(BIN)/python ci/notebooks.py --gpu

gpu-bench: $(VENV)/.bench $(VENV)/.test
	$(BIN)/python -m tests.support.gpu $(MAKE) bench ARGS="$(or $(ARGS),gpu sectors counts gpu_factor)"

platforms: $(VENV)/.package
	$(BIN)/python ci/platforms.py $(ARGS)

frameworks: $(VENV)/.frameworks

nvrtc12: $(VENV)/.nvrtc12

# The check passes where it finds no GPU, so its report must name this CuPy too.
oldest-cupy: $(VENV)/.oldest-cupy
	report=$$(PYTHONPATH=$(VENV)/oldest-cupy $(BIN)/python -m tests.support.gpu $(BIN)/gpucg check); \
	status=$$?; echo "$$report"; [ $$status = 0 ] && echo "$$report" | grep --quiet 'cupy $(OLDEST_CUPY)'

clean:
	rm -rf $(VENV)

$(VENV)/.package: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(PIP) --upgrade 'pip>=25.1'
	$(PIP) --editable .
	touch $@

# CuPy's CUDA libraries take 1.3 GB, so they are installed only where there is a GPU.
$(VENV)/.device: $(VENV)/.package
	extra=$$(sh ci/cuda-extra.sh); [ -z "$$extra" ] || $(PIP) --editable ".[$$extra]"
	touch $@

# Two CuPy wheels cannot share an environment, and the one for a real GPU serves the checks too.
$(VENV)/.test: $(VENV)/.device
	$(PIP) --group test $$([ -n "$$(sh ci/cuda-extra.sh)" ] || echo --group standin)
	touch $@

# CUDA 13 cannot compile for Pascal. CUDA 12's compiler is kept apart, where CuPy does not look.
$(VENV)/.nvrtc12: $(VENV)/.package
	$(PIP) --upgrade --target $(VENV)/nvrtc12 'nvidia-cuda-nvrtc-cu12>=12.9,<13'
	touch $@

$(VENV)/.oldest-cupy: $(VENV)/.test
	$(PIP) --upgrade --no-deps --target $(VENV)/oldest-cupy 'cupy-cuda13x==$(OLDEST_CUPY)'
	touch $@

# Only optiprofiler's copy of the CUTEst problems is used, and that needs none of its dependencies.
# linear-operator needs PyTorch, which `make frameworks` installs.
$(VENV)/.bench: $(VENV)/.device
	$(PIP) --group bench
	$(PIP) --no-deps optiprofiler==2.0.0 linear-operator==0.6.1
	touch $@

$(VENV)/.lint $(VENV)/.docs $(VENV)/.notebooks $(VENV)/.frameworks: $(VENV)/.%: $(VENV)/.device
	$(PIP) --group $*
	touch $@
