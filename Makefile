PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start hundreds of processes, and each would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE
IN_PROCESS := book engine faults native node read store test_config.py
TRIALS ?= 0 4000
SEEDS ?= 0 600
PROGRAMS ?= 0 1000
BUILD_INPUTS := pyproject.toml setup.py $(wildcard hlingest/native/*.px[ix] hlingest/native/*/*.pxi)
# The oldest generator that will do, since its code sets the floor for users' protobuf and grpcio.
GENERATOR := grpcio-tools==1.62.3 'setuptools<81'
LOWEST_TESTS := cli/test_replay.py cli/test_watch.py serve/test_books.py serve/test_access.py serve/test_guarantees.py test_client.py node \
	publish/test_stored_stream.py publish/test_lost_messages.py
PROTOC = build/protoc/bin/python -m grpc_tools.protoc -Iproto --python_out=$(1) --pyi_out=$(1) \
	--grpc_python_out=$(1) proto/hlingest/v1/orderbook.proto
INSTALL := $(BIN)/uv pip install --quiet --native-tls
# Makes an environment that imports hlingest from here, where its engine is compiled already.
VENV_OF_CHECKOUT = $(BIN)/python -m venv --without-pip --clear $(1) \
	&& pwd > "$$(echo $(1)/lib/python*/site-packages)/hlingest.pth"

.PHONY: demo check in-process test integration record-release host-test images lowest bench faults simulate simulate-nats fuzz dist lint format proto

demo: $(VENV)/.installed
	$(BIN)/hlingest demo

# For use between commits: nothing here starts a daemon.
check: $(VENV)/.installed-dev
	$(MAKE) --no-print-directory -j2 --output-sync lint in-process

in-process: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal $(addprefix tests/,$(IN_PROCESS)) $(PYTEST_FLAGS)

test: $(VENV)/.installed-dev build/nats
	$(BIN)/pytest -n 4 --dist worksteal $(PYTEST_FLAGS)

# The browser, other people's clients and backtesters, Dask, S3, and soaks.
integration: build/integration/.installed build/nautilus/.installed build/nats
	build/integration/bin/pytest -n 3 --dist worksteal tests/integration $(PYTEST_FLAGS)

# Real Docker, systemd in a QEMU guest, and Dask across containers.
host-test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile --timeout 1600 tests/host $(PYTEST_FLAGS)

record-release: build/integration/.installed
	build/integration/bin/python -m tests.releases.record $(COMMIT)

images:
	tests/host/build-images

# Tests with the oldest version of each dependency that pyproject.toml allows.
lowest: $(VENV)/.installed-dev build/nats
	$(call VENV_OF_CHECKOUT,build/lowest)
	$(INSTALL) --python build/lowest --resolution lowest-direct --requirement pyproject.toml --extra nats
	$(INSTALL) --python build/lowest --requirement tests/requirements.txt
	build/lowest/bin/pytest -q -n 4 --dist worksteal -k "not buf and not examples" \
		$(addprefix tests/,$(LOWEST_TESTS))

# An sdist, and from it a manylinux wheel for this Python and processor.
dist:
	rm -rf build/dist && $(PYTHON) -m venv build/dist
	build/dist/bin/pip install --quiet --no-compile build auditwheel patchelf
	build/dist/bin/python -m build --outdir build/dist/out .
	PATH="$(abspath build/dist/bin):$$PATH" auditwheel repair --wheel-dir dist build/dist/out/*.whl
	cp build/dist/out/*.tar.gz dist

bench: build/integration/.installed build/nats
	build/integration/bin/python -m benchmarks $(PARTS)

faults: $(VENV)/.installed-dev
	$(BIN)/python -m tests.faults $(TRIALS)

simulate: $(VENV)/.installed-dev
	$(BIN)/python -m tests.simulation $(PROGRAMS)

simulate-nats: $(VENV)/.installed-dev
	$(BIN)/python -m tests.simulation --nats $(PROGRAMS)

# Builds a copy of the package with the sanitizers, and runs the mutation test on that copy.
fuzz: $(VENV)/.installed-dev
	rm -rf build/sanitized && mkdir -p build/sanitized
	cp -r hlingest tests setup.py build/sanitized && rm build/sanitized/hlingest/native/*.so
	cd build/sanitized && SANITIZE=1 $(abspath $(BIN))/python setup.py -q build_ext --inplace
	cd build/sanitized && LD_PRELOAD="$$($(CC) -print-file-name=libasan.so)" PYTHONMALLOC=malloc \
		ASAN_OPTIONS=detect_leaks=0 $(abspath $(BIN))/python -m tests.native.fuzz $(SEEDS)

lint: $(VENV)/.installed-dev build/protoc/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/buf lint proto
	rm -rf build/proto && mkdir -p build/proto
	$(call PROTOC,build/proto)
	diff -r -x __init__.py -x __pycache__ build/proto/hlingest/v1 hlingest/v1

format: $(VENV)/.installed-dev
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

proto: build/protoc/.installed
	$(call PROTOC,.)

build/integration/.installed: pyproject.toml | $(VENV)/.installed-dev
	$(call VENV_OF_CHECKOUT,build/integration)
	$(INSTALL) --python build/integration --requirement pyproject.toml --all-extras
	touch $@

build/protoc/.installed: | $(VENV)/.installed-dev
	$(PYTHON) -m venv --without-pip build/protoc
	$(INSTALL) --python build/protoc $(GENERATOR)
	touch $@

# NautilusTrader's WebSocket client works only in its releases for Python 3.12 and later.
build/nautilus/.installed: | $(VENV)/.installed-dev
	for python in python3.13 python3.12 $(wildcard $(HOME)/.pyenv/versions/3.1[23]*/bin/python); do \
		if $$python -m venv --without-pip --clear build/nautilus 2> /dev/null; then \
			$(INSTALL) --python build/nautilus nautilus_trader==1.231.0 && touch $@; exit; \
		fi; \
	done

# Unpacks Debian's nats-server where the system has none, which needs no root.
build/nats:
	mkdir -p $@
	-cd $@ && { command -v nats-server || { apt-get download -qq nats-server && dpkg -x *.deb .; }; }

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

# pip takes many minutes to resolve these.
$(VENV)/.installed-dev: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/pip install --quiet uv
	$(INSTALL) --python $(VENV) --editable '.[parquet,remote,plot,nats,dev]'
	touch $@ $(VENV)/.installed
