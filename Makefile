PYTHON ?= python3
DIST ?= dist
# auditwheel looks for patchelf on the path.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
# Python compiles the few modules that are imported, and keeps them for the tests' many processes.
unexport PYTHONDONTWRITEBYTECODE
PIP := .venv/bin/python -m pip install --quiet --disable-pip-version-check --no-compile
# Idle OpenMP threads must sleep, or the test processes would starve each other.
PYTEST := OMP_WAIT_POLICY=passive "$(CURDIR)/.venv/bin/python" -m pytest -q --numprocesses 2 --dist worksteal
CXX_FILES := $(wildcard csrc/*.h csrc/*.cpp csrc/*/*.h csrc/*/*.cpp)
TEST_CXX_FILES := $(wildcard tests/native/*.cpp tests/simulated_gpu/simulator/machine/*.*)
EXTENSION := torch_genten/_C.abi3.so

.PHONY: demo docs test test-slow test-triton browser gpu-code gpu-simulated gpu-counts tensorly-suite portability wheel lint build clean

demo: build
	.venv/bin/python examples/stdlib_calls.py

test: build .venv/test-tools
	$(PYTEST) -k "not triton" -m "not slow"

test-slow: build .venv/test-tools
	$(PYTEST) -k "not triton" -m slow

# Without a GPU these run in Triton's interpreter, which is slow.
test-triton: build .venv/test-tools
	$(PYTEST) -k triton

# The site goes to build/site. A broken link, or a docstring that disagrees with its signature, fails it.
docs: .venv/docs-tools
	.venv/bin/mkdocs build --strict

browser: build .venv/test-tools docs
	$(PYTEST) tests/browser/report.py tests/browser/manual.py

# Without conftest.py, since a process that interprets Triton cannot compile it.
gpu-code: build .venv/test-tools
	$(PYTEST) --noconftest tests/triton_kernels/compiled_code.py

gpu-simulated: build .venv/test-tools
	$(PYTEST) --confcutdir tests/simulated_gpu tests/simulated_gpu/test_*.py

gpu-counts: build .venv/test-tools
	.venv/bin/python tests/simulated_gpu/report.py

tensorly-suite: build .venv/test-tools
	cd .venv && TENSORLY_BACKEND=torch_genten $(PYTEST) -c /dev/null -p no:cacheprovider --pyargs tensorly

# The script lists the cross compilers and emulators that it needs.
portability: build
	$(PIP) ziglang
	.venv/bin/python tests/native/elsewhere.py
	bash .ci/without-openmp

# Torch has loaded its own library and its OpenMP by the time that ours is, so neither is bundled.
wheel: .venv/test-tools
	rm -rf build/wheel
	.venv/bin/python -m build --no-isolation --outdir build/wheel .
	auditwheel repair --exclude libtorch_cpu.so --exclude libgomp.so.1 --wheel-dir "$(DIST)" build/wheel/*.whl

lint: build .venv/test-tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/clang-format --dry-run --Werror $(CXX_FILES) $(TEST_CXX_FILES)

build: .venv/installed
	@.venv/bin/python -c "import torch_genten._C" 2>/dev/null || $(MAKE) --assume-new=setup.py .venv/installed

.venv/installed: .venv/build-tools setup.py csrc/toolchain.py pyproject.toml $(CXX_FILES)
	@echo "Compiling the kernels takes a minute or two."
	rm -f $(EXTENSION)
	$(PIP) --no-build-isolation --no-deps --editable .
	@test -e $(EXTENSION) || { echo "The kernels were not built. GENTEN_WERROR=1 make build says why."; exit 1; }
	touch $@

.venv/build-tools: requirements-build.txt
	test -x .venv/bin/pip || $(PYTHON) -m venv .venv
	$(PIP) -r $<
	touch $@

.venv/test-tools: requirements-test.txt .venv/build-tools
	$(PIP) -r $<
	touch $@

.venv/docs-tools: requirements-docs.txt .venv/build-tools
	$(PIP) -r $<
	touch $@

clean:
	rm -rf .venv build dist *.egg-info $(EXTENSION)
