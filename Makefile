PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable
DEMO := runs/demo/$(shell date +%Y-%m-%d_%H-%M-%S)

.PHONY: demo install test lint bench paper paper-quick docs-check sionna

demo: install
	$(BIN)/python train.py experiment=trellis model=unfolded trainer.max_steps=600 hydra.run.dir=$(DEMO)/train
	$(BIN)/python eval.py experiment=trellis 'detector=[lmmse,vamp,bcjr,genie]' 'snr_db=[2,6,10,14]' \
		checkpoint=$(DEMO)/train/checkpoints/best.ckpt stop.frame_errors=500 stop.max_frames=20000 \
		hydra.run.dir=$(DEMO)/eval

install: $(VENV)/.installed

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Times mean something only on an idle machine. `make sionna bench` adds the peer.
bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.trellis_speed
	$(BIN)/python -m benchmarks.estimation_speed
	$(BIN)/python -m benchmarks.coding_speed
	$(BIN)/python -m benchmarks.evaluation_speed

paper: install
	$(BIN)/python -m zcnn paper

paper-quick: install
	$(BIN)/python -m zcnn paper --quick

docs-check: $(VENV)/.installed-dev sionna
	$(BIN)/python -m tests.doc_commands

sionna: install
	$(INSTALL) ".[sionna]"

$(VENV)/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(INSTALL) .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(INSTALL) ".[dev,joblib,optuna,submitit]"
	touch $@
