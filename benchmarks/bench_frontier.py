"""Reference optima, and where proofs stop."""

import csv
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

import spca_nb as sp
from benchmarks.harness import Data, Row, duration, timed
from spca_nb.problem.component import describe_gap

PICTURE = Path("build/performance.png")


def covariance(data: Data, name: str, matrix: str = "correlation") -> sp.Covariance:
    table = data.load(name)
    return (
        sp.Covariance.from_matrix(table)
        if matrix == "given"
        else sp.Covariance.from_data(table, scale=matrix == "correlation")
    )


def noise(n: int, p: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((n, p))


def gram(p: int) -> np.ndarray:
    return noise(p, p).T @ noise(p, p)


def attempt(cov, k: int, time_limit: float | None = None) -> tuple[float, sp.Component]:
    return timed(lambda: sp.solve(cov, k, time_limit=time_limit), repeats=1, warm=False)


def reference_optima(data: Data) -> Iterator[Row]:
    if data.folder is None or not (data.folder / "optima.csv").exists():
        return
    rows = list(csv.DictReader((data.folder / "optima.csv").read_text().splitlines()))
    times, agreed = [], 0
    for row in (row for row in rows if row["proved"] == "yes"):
        seconds, best = attempt(covariance(data, row["data"], row["matrix"]), int(row["k"]))
        times.append(seconds)
        agreed += best.optimal and abs(best.variance / float(row["variance"]) - 1) <= 1e-6
    measured = f"{agreed} proved and equal; median {duration(np.median(times))}, slowest {duration(max(times))}"
    yield Row(f"{len(times)} optima from an independent solver", measured, "all", agreed == len(times))


def hard_cases(data: Data) -> Iterator[Row]:
    """Each case with the gap wanted at the default budget, and the gap wanted within a minute."""
    real = [("colon", "correlation", 50, 0.01), ("nci60", "correlation", 20, 0.06), ("arrhythmia", "given", 50, 0.06)]
    cases = [(name, covariance(data, name, kind), k, gap, 1e-6) for name, kind, k, gap in real if data.has(name)]
    cases += [
        ("100 × 100 Gaussian Gram matrix", gram(100), 15, None, 1e-6),
        ("150 × 500 Gaussian data", noise(150, 500), 10, None, 0.06),
        ("100 × 20,000 Gaussian data", noise(100, 20_000), 10, None, None),
        ("1,000 steps of an AR(1) series", scipy.linalg.toeplitz(0.5 ** np.arange(1000)), 20, None, None),
        ("nci60", covariance(data, "nci60"), 200, None, None),
    ]
    for name, cov, k, *wanted in cases:
        for (budget, time_limit), gap in zip([("default budget", None), ("60 s", 60)], wanted, strict=True):
            if time_limit is None or gap:
                seconds, best = attempt(cov, k, time_limit)
                target = ("proved" if gap == 1e-6 else f"gap ≤ {100 * gap:.0f} %", best.gap <= gap) if gap else ()
                yield Row(f"{name}, k = {k}, {budget}", f"{describe_gap(best.gap)} in {duration(seconds)}", *target)
                if best.optimal:
                    break


def draw_times(data: Data) -> None:
    """Time against k for each data set, up to the first k that the default budget does not prove."""
    names = [name for name in ("tissue", "colon", "nci60", "leukemia", "prostate") if data.has(name)]
    problems = {name: covariance(data, name) for name in names} | {"noise": sp.Covariance.from_data(noise(150, 500))}
    figure, ax = plt.subplots(figsize=(7.5, 4), layout="constrained")
    for name, cov in problems.items():
        sizes, times = [], []
        for k in (2, 3, 4, 5, 6, 8, 10, 15, 20, 25, 30, 40, 50, 60, 80, 100):
            seconds, best = attempt(cov, k)
            sizes.append(k)
            times.append(seconds if seconds > 1 else min(seconds, attempt(cov, k)[0]))
            if not best.optimal:
                break
        (line,) = ax.loglog(sizes, times, ".-", label=f"{name}, {cov.n_samples} × {cov.p:,}")
        if not best.optimal:
            ax.plot(sizes[-1], times[-1], "x", color=line.get_color(), markersize=10)
    ticks = [2, 5, 10, 20, 50, 100]
    ax.set(xlabel="variables wanted, k", ylabel="seconds", title="Time to a proof (× : the budget ended with a gap)")
    ax.set_xticks(ticks, map(str, ticks))
    figure.legend(loc="outside right center", frameon=False)
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=110)


def run(data: Data) -> Iterator[Row]:
    sp.solve(covariance(data, "tissue"), 20)  # loads the kernels
    seconds, best = timed(lambda: sp.solve(gram(40), 20))
    measured = f"{describe_gap(best.gap)} in {duration(seconds)}"
    yield Row("40 × 40 Gaussian Gram matrix, k = 20", measured, "proved in < 1 s", best.optimal and seconds < 1)
    yield from reference_optima(data)
    yield from hard_cases(data)
    draw_times(data)
    yield Row("time against k", f"drawn in {PICTURE}")
