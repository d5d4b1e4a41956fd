PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint fuzz bench experiments

demo: $(VENV)/.installed
	$(BIN)/lshjoin join datasets/products.csv -t 0.8 --show name --sort

# Many tests start a process, which is far quicker with cached bytecode.
export PYTHONDONTWRITEBYTECODE =

# The kernels compile, with the tests' bounds checks, while pip leaves a core idle. For example: make test PYTEST=--cov
test: $(VENV)/.installed
	NUMBA_BOUNDSCHECK=1 $(BIN)/python -m lshjoin warmup -q & \
		$(MAKE) -s $(VENV)/.installed-dev && $(BIN)/pytest -q -n auto --dist worksteal $(PYTEST); \
		status=$$?; wait; exit $$status

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

fuzz: $(VENV)/.installed-dev
	LSHJOIN_FUZZ_ROUNDS=5000 $(BIN)/pytest -q -n auto --dist worksteal tests/test_fuzz.py tests/differential tests/sketches \
		tests/engine/test_dedup_recall.py tests/engine/test_certify.py tests/execution/test_peak_memory.py \
		tests/execution/test_resume.py

# By default, it runs one grid for Jaccard and one for cosine, whose bands would propose most of all pairs at 0.5.
# For example: make experiments DATA=reuters.svm READING="--weights tfidf" METHODS="allpairs lsh"
experiments: $(VENV)/.installed-dev
	$(MAKE) -f scripts/experiments.mk BIN=$(BIN)
ifeq ($(DATA)$(READING)$(METHODS),)
	$(MAKE) -f scripts/experiments.mk BIN=$(BIN) READING="-m cosine" METHODS="lsh filters" \
		THRESHOLDS="$(or $(THRESHOLDS),0.8 0.9)" OUT=$(or $(OUT),build/experiments/zipf.sets)-cosine
endif

# For example: make bench BENCH="--data ~/data --set-sim-join ~/bin/set_sim_join"
bench: $(VENV)/.installed
	$(BIN)/python scripts/benchmark.py $(BENCH)

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --no-compile -e .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/pip install -q --no-compile -e ".[dev]"
	touch $@
