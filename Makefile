# Every target sets up what it needs in a virtual environment. None needs ROS installed.
PYTHON ?= python3
PYTHON310 ?= python3.10
# The live tests mostly wait, and each pytest process has its own DDS domain.
PYTEST_ARGS ?= -n 2 --dist loadfile
export OMP_NUM_THREADS ?= 1

.PHONY: demo test test-jazzy test-py310 lint benchmarks parameters venv clean

demo: venv
	.venv/bin/python -m constellation_merge_ros.ros.playback.demo out/demo

test: venv
	.venv/bin/python -m pytest $(PYTEST_ARGS)

# The live tests on the Jazzy wheels.
test-jazzy: .venv-jazzy/ready
	.venv-jazzy/bin/python -m pytest test/ros/live $(PYTEST_ARGS)

# All but the live tests on Python 3.10, gtsam 4.2 and NumPy 1, as Humble has.
test-py310: .venv-py310/ready
	.venv-py310/bin/python -m pytest --ignore test/ros/live $(PYTEST_ARGS)

lint: venv
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# The tables of docs/results.md. CASES is a folder of recordings with score.py beside it.
BENCHMARKS ?= all
CASES ?= ../shared/cases
benchmarks: venv
	.venv/bin/python -m pip install --disable-pip-version-check --quiet --editable ".[benchmarks]"
	.venv/bin/python -m benchmarks $(BENCHMARKS) --cases $(CASES)

# Write config/params.yaml and docs/parameters.md from config.py.
parameters: venv
	.venv/bin/python -m constellation_merge_ros.outputs.reference

venv: .venv/ready

clean:
	rm -rf .venv .venv-jazzy .venv-py310 out/demo build dist *.egg-info

# $(call install,PYTHON,PIP ARGUMENTS)
define install
	@$(1) -c 'import sys; sys.exit(sys.version_info < (3, 10) and "Python 3.10 or later is needed")'
	$(1) -m venv $(@D)
	$(@D)/bin/python -m pip install --disable-pip-version-check --quiet --editable $(2)
	touch $@
endef

.venv/ready: setup.cfg setup.py
	$(call install,$(PYTHON),".[ros$(comma)dev]")

.venv-jazzy/ready: setup.cfg setup.py
	$(call install,$(PYTHON),".[ros-jazzy]" pytest pytest-xdist)

.venv-py310/ready: setup.cfg setup.py
	$(call install,$(PYTHON310),. pytest pytest-xdist)

comma := ,
