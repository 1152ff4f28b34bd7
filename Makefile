PYTHON ?= python3
# The build looks for ninja on the path.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
PIP := .venv/bin/python -m pip install --quiet --disable-pip-version-check
# Idle OpenMP threads must sleep, or the test processes would starve each other.
PYTEST := OMP_WAIT_POLICY=passive "$(CURDIR)/.venv/bin/python" -m pytest -q --numprocesses 2 --dist worksteal
CXX_FILES := $(wildcard csrc/*.* csrc/*/*.*)
TEST_CXX_FILES := $(wildcard tests/native/*.cpp tests/simulated_gpu/simulator/machine/*.*)
EXTENSION := torch_genten/_C.abi3.so

.PHONY: demo test gpu-code gpu-simulated gpu-counts tensorly-suite portability lint build clean

demo: build
	.venv/bin/python examples/stdlib_calls.py

test: build .venv/test-tools
	$(PYTEST)

# Without conftest.py, since a process that interprets Triton cannot compile it.
gpu-code: build .venv/test-tools
	$(PYTEST) --noconftest tests/triton_kernels/compiled_code.py

gpu-simulated: build .venv/test-tools
	$(PYTEST) --confcutdir tests/simulated_gpu tests/simulated_gpu/test_*.py

gpu-counts: build .venv/test-tools
	.venv/bin/python tests/simulated_gpu/report.py

tensorly-suite: build .venv/test-tools
	cd .venv && TENSORLY_BACKEND=torch_genten $(PYTEST) -c /dev/null -p no:cacheprovider --pyargs tensorly

# Needs clang with libomp, an aarch64 cross compiler and qemu-user.
CHECK := -std=c++17 -O2 -fopenmp -Wall -Wextra -Werror -Icsrc tests/native/check_kernels.cpp csrc/loops.cpp csrc/isa/*.cpp
portability:
	mkdir -p build
	aarch64-linux-gnu-g++ -static $(CHECK) -o build/check-aarch64 && qemu-aarch64 build/check-aarch64
	clang++ $(CHECK) -o build/check-clang && build/check-clang

lint: build .venv/test-tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/clang-format --dry-run --Werror $(CXX_FILES) $(TEST_CXX_FILES)

build: .venv/installed
	@.venv/bin/python -c "import torch_genten._C" 2>/dev/null || $(MAKE) --assume-new=setup.py .venv/installed

.venv/installed: .venv/build-tools setup.py pyproject.toml $(CXX_FILES)
	@echo "Compiling the kernels takes a minute or two."
	$(PIP) --no-build-isolation --no-deps --editable .
	touch $@

.venv/build-tools: requirements-build.txt
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	$(PIP) -r $<
	touch $@

.venv/test-tools: requirements-test.txt .venv/build-tools
	$(PIP) -r $<
	touch $@

clean:
	rm -rf .venv build dist *.egg-info $(EXTENSION)
