# Every target sets up what it needs in .venv, so a fresh clone needs only Python 3.11 or newer.

PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

# The cores go to chains and test workers, which threads inside NumPy would only fight with.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test studies quick lint docs aarch64 paper bench setup cmdstan

demo: setup
	$(BIN)/lawpal demo

# Two workers. Each takes whole files, so that a file's fits are made once.
PYTEST := $(BIN)/pytest -n 2 --dist loadfile

# Every package, on both engines, in about five minutes.
test: cmdstan
	$(PYTEST) -m "not study" $(PYTEST_ARGS)

# The tests that `make test` leaves out because they are long: many fits, whole scripts, clusters and large compiles.
studies: cmdstan
	$(PYTEST) -m study $(PYTEST_ARGS)

# For while you work: from files and models to the likelihood, with no C++ compiler and no fit.
QUICK := $(addprefix tests/,data description problem filter simulation stan formats)
QUICK += $(addprefix tests/test_,datasets.py errors.py files.py models.py)
quick: setup
	$(PYTEST) -m "not (slow or sampling or cmdstan or study)" $(QUICK) $(PYTEST_ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

docs: setup
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

# Likelihoods and a short fit on an emulated ARM processor. It needs Debian or Ubuntu on x86-64.
aarch64: setup
	.ci/emulate_aarch64 $(BIN)

paper: cmdstan
	@set -e; for script in workflows/paper/[!_]*.py workflows/swiss_covid.py; do echo "$$script"; $(BIN)/python "$$script"; done

# A few minutes. With no flags, the script runs the whole study, which takes hours.
bench: cmdstan
	$(BIN)/python workflows/benchmarks/speed.py --keep-cache --models swiss \
		--paths native-published native-bounded native-moments embedded-published --seeds 1 $(BENCH_ARGS)

setup: $(INSTALLED)

# Where CmdStan cannot be built the embedded engine still runs, and the tests that need CmdStan skip and say why.
cmdstan: setup
	-$(BIN)/lawpal install-cmdstan

# uv is much quicker, but does not read pip's settings for mirrors and proxies.
$(INSTALLED): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable '.[dev]' \
		|| $(BIN)/pip install --editable '.[dev]'
	touch $@
