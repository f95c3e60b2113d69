"""What the benchmarks share."""

import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from tqdm import tqdm

from constellation_merge_ros.cli.collector import collect_rarely
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine


def drive(sim, parameters=None, map_file=None):
    """An engine that has taken in a simulated drive."""
    config = Config().updated(sim.parameters | (parameters or {}))
    engine = Engine.load(map_file, config, keep_history=True) if map_file else Engine(config, keep_history=True)
    for record in sim.records():
        engine.add(record)
    engine.finish()
    return engine


@contextmanager
def timed_steps():
    """A list that fills with the seconds of each merge step that an engine takes."""
    steps, update = [], Engine.update

    def timed_update(engine):
        before = engine._stopwatch.seconds["merging"]
        update(engine)
        if seconds := engine._stopwatch.seconds["merging"] - before:
            steps.append(seconds)

    with patch.object(Engine, "update", timed_update):
        yield steps


def _pool(workers):
    """Fresh processes, with the cycle collector set as the commands set it."""
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), collect_rarely)


def in_parallel(function, jobs, workers=None):
    """The function's result for each job, in order."""
    with _pool(workers) as pool:
        return list(tqdm(pool.map(function, jobs), total=len(jobs), disable=None, leave=False))


def as_finished(function, jobs, workers=None):
    """Each job with the function's result, as soon as that is known."""
    pool = _pool(workers)
    try:
        futures = {pool.submit(function, job): job for job in jobs}
        for future in tqdm(as_completed(futures), total=len(jobs), disable=None, leave=False):
            yield futures[future], future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def megabytes(field):
    """From the kernel's status of this process. getrusage would count the parent's peak too."""
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def print_table(header, rows):
    """As Markdown."""
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row), "|")
    print(flush=True)
