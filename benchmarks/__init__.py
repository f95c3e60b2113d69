"""Measurements behind docs/results.md. Run `python -m benchmarks --help`."""

import os

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_variable, "1")
