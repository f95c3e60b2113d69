# Every target sets up what it needs in a virtual environment. None needs ROS installed.
PYTHON ?= python3
PYTHON310 ?= $$(.ci/python310)
# The live tests mostly wait, and each pytest process has its own DDS domain.
PYTEST_ARGS ?= -n 2 --dist loadfile
QUIET = --disable-pip-version-check --quiet
export OMP_NUM_THREADS ?= 1

.PHONY: demo test test-jazzy test-py310 test-oldest lint benchmarks parameters venv clean

demo: venv
	.venv/bin/python -m constellation_merge_ros.ros.playback.demo out/demo

test: venv
	.venv/bin/python -m pytest $(PYTEST_ARGS)

# The live tests on the Jazzy wheels.
test-jazzy: .venv-jazzy/ready
	.venv-jazzy/bin/python -m pytest test/ros/live $(PYTEST_ARGS)

# All tests on Python 3.10 and the oldest libraries that setup.cfg allows, the live ones on the Jazzy wheels.
test-py310: .venv-py310/ready
	.venv-py310/bin/python -m pip install $(QUIET) --constraint .venv-py310/oldest.txt --editable ".[ros-jazzy]"
	.venv-py310/bin/python -m pytest $(PYTEST_ARGS)

# Parts of the names of tests, or of their files.
ARM_TESTS = the_files_hold batch_optimum failed_smoother forced_wrong_merge a_box_waits version_2
OLDEST_TESTS = $(ARM_TESTS) second_drive_is_found two_sensors sqlite3 parameter_files survey_reading bag_reading \
    intake_ marker_changes whole_map.py test_points.py test_beam.py pitched_camera late_stamps unknown_from_afar \
    spinning_wheels hint_places localising_leaves odometry_reset crash_every_worker
chosen = .venv-py310/bin/python -m pytest --ignore test/ros/live $(PYTEST_ARGS) -k "$(subst $() , or ,$(strip $(1)))"

# A short pass through the engine and the commands there; then through the smoother on the gtsam that ARM gets.
test-oldest: .venv-py310/ready
	$(call chosen,$(OLDEST_TESTS))
	PYTHONPATH=$(CURDIR)/.venv-py310/arm $(call chosen,$(ARM_TESTS))

lint: venv
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# The tables of docs/results.md. CASES is a folder of recordings with score.py beside it.
BENCHMARKS ?= all
CASES ?= ../shared/cases
benchmarks: venv
	.venv/bin/python -m pip install $(QUIET) --editable ".[benchmarks]"
	.venv/bin/python -m benchmarks $(BENCHMARKS) --cases $(CASES)

# Write config/params.yaml and docs/parameters.md from config.py.
parameters: venv
	.venv/bin/python -m constellation_merge_ros.outputs.reference

venv: .venv/ready

clean:
	rm -rf .venv .venv-jazzy .venv-py310 .venv-python310 out/demo build dist *.egg-info

# $(call install,PYTHON,PIP ARGUMENTS)
define install
	@$(1) -c 'import sys; sys.exit(sys.version_info < (3, 10) and "Python 3.10 or later is needed")'
	$(1) -m venv $(@D)
	$(@D)/bin/python -m pip install $(QUIET) --editable $(2)
	touch $@
endef

.venv/ready: setup.cfg setup.py
	$(call install,$(PYTHON),".[ros$(comma)dev]")

.venv-jazzy/ready: setup.cfg setup.py
	$(call install,$(PYTHON),".[ros-jazzy]" pytest pytest-xdist)

# Each lower bound becomes a pin. PyYAML 5.4 has no wheel for Python 3.10, and builds only without today's Cython.
.venv-py310/ready: setup.cfg setup.py
	python=$(PYTHON310) && "$$python" -m venv --clear $(@D)
	sed -nE '/^install_requires/,/^$$/s/^ +([A-Za-z0-9_.-]+)>=([^,;]+)[^;]*/\1==\2/p' setup.cfg >$(@D)/oldest.txt
	$(@D)/bin/python -m pip install $(QUIET) wheel
	PYYAML_FORCE_LIBYAML=0 $(@D)/bin/python -m pip install $(QUIET) --no-build-isolation -c $(@D)/oldest.txt PyYAML
	$(@D)/bin/python -m pip install $(QUIET) --no-compile -c $(@D)/oldest.txt --editable . pytest pytest-xdist
	$(@D)/bin/python -m pip install $(QUIET) --no-deps --target $(@D)/arm \
	    $$(grep -o '^gtsam.*== "aarch64"' $(@D)/oldest.txt | cut -d';' -f1)
	touch $@

comma := ,
