"""The paper's first experiment: GC and JC of true matches against the chi-square tail."""

from collections import Counter, defaultdict

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import chi2

from constellation_merge_ros.closing.neighbourhood import Neighbourhood
from constellation_merge_ros.merging.matches import make_match
from constellation_merge_ros.simulation import Scenario, simulate

from . import full_jc
from .common import drive, in_parallel, print_table

_SIZES = (3, 4, 5, 6)


def _true_duplicates(sim, engine):
    """For each track, the first track of the same object, where that is from an earlier visit."""
    truth, votes = {(stamp, index): thing for stamp, index, thing in sim.detection_truth.tolist()}, defaultdict(Counter)
    for stamp, index, track, _ in engine.associations().tolist():
        votes[track][truth[stamp, index]] += 1
    slam, first = Neighbourhood(engine._slam.scene).graph(), {}
    earlier = {track: first.setdefault(votes[track].most_common(1)[0][0], track) for track in sorted(votes)}
    began = slam.travel[slam.first]
    return {track: other for track, other in earlier.items() if began[track] - began[other] > 3 * slam.max_range}


def _statistics(seed):
    """(m, GC, JC) of true matches, drawn from a drive with no merging. JC is the paper's, from the whole covariance."""
    sim, rng = simulate(Scenario(seed=seed, noise=("low", "high")[seed % 2])), np.random.default_rng(seed)
    engine = drive(sim, {"merging.mode": "off"})
    parts, duplicates, samples = engine._slam, _true_duplicates(sim, engine), []
    whole, slam = full_jc.whole_covariance(parts, "Marginals"), Neighbourhood(parts.scene).graph()
    for track in rng.choice(list(duplicates), 12):
        stretch = parts.stretches.merger.stretch(slam, int(slam.last[track]))
        rows = np.flatnonzero(np.isin(stretch.landmarks, list(duplicates)))
        rows = rows[
            np.argsort(np.linalg.norm(slam.positions[stretch.landmarks[rows]] - slam.positions[track], axis=1))[:8]
        ]
        for size in _SIZES:
            chosen = rng.permutation(rows)[:size]
            a = stretch.landmarks[chosen]
            b = np.array([duplicates[one] for one in a], int)
            if len(set(b)) == size and (match := make_match(stretch, chosen, b, b[:, None])):
                covariance = full_jc.difference_covariance(*whole, slam, a, b)
                residual = (slam.positions[a] - slam.positions[b]).ravel()
                samples.append(
                    (size, match.fit.cost, residual @ np.linalg.solve(covariance, residual), match.exact().cost())
                )
    return samples


def run(picture):
    """GC and JC of true matches against the chi-square tail. Says whether GC is conservative."""
    samples = np.concatenate(in_parallel(_statistics, range(40)))
    figure, rows = Figure(figsize=(11, 3), layout="constrained"), []
    for size, axes in zip(_SIZES, figure.subplots(1, len(_SIZES), sharey=True), strict=True):
        own, grid = samples[samples[:, 0] == size], np.linspace(0, 50, 200)
        shares = []
        for column, name, degrees in (
            (1, "GC", 3 * size - 6),
            (2, "JC, plain", 3 * size),
            (3, "JC, as verified", 3 * size),
        ):
            axes.plot(grid, (own[:, column, None] > grid).mean(axis=0), f"C{column - 1}", label=name)
            if column < 3:
                axes.plot(
                    grid,
                    chi2.sf(grid, degrees),
                    f"C{column - 1}--",
                    linewidth=1,
                    label=f"χ², {('3m−6', '3m')[column - 1]}",
                )
            shares.append((own[:, column] > chi2.ppf(0.95, degrees)).mean())
        axes.set(title=f"m = {size}", xlabel="threshold", yscale="log", ylim=(2e-3, 1.1))
        rows.append([size, len(own), *shares])
    figure.axes[0].set_ylabel("share of true matches above")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(picture, dpi=90)
    print_table(
        ["m", "Samples", "GC over its 95% gate", "Plain JC", "JC as verified"],
        [[*r[:2], *(f"{x:.1%}" for x in r[2:])] for r in rows],
    )
    return all(row[2] <= 0.05 for row in rows)
