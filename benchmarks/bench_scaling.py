"""Paths, growth with the data, and starting up."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import numpy as np

import spca_nb as sp
from benchmarks.harness import Data, Row, duration, peak_memory, timed

FIRST_SOLVE = (
    "import numpy as np, spca_nb as sp; X = np.random.default_rng(0).standard_normal((40, 2000)); "
    "X[:, :10] += X[:, :1]; assert sp.solve(X, 10).optimal and sp.solve(X[:, 10:50].T @ X[:, 10:50], 10).optimal"
)
EVERY_METHOD = FIRST_SOLVE + "; [sp.solve(sp.datasets.pitprops(), 4, method) for method in sp.METHODS]"


def solve_planted(n, p):
    """The time to prove k = 10 on noise in which ten variables share a factor."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    X[:, :10] += 1.5 * rng.standard_normal((n, 1))
    seconds, best = timed(lambda: sp.solve(X, 10), repeats=2)
    assert best.optimal
    return seconds


def growth() -> Iterator[Row]:
    (small, small_time), (large, large_time) = (peak_memory(solve_planted, 150, p) for p in (5000, 50_000))
    measured = f"{small:.0f} → {large:.0f} MB, {duration(small_time)} → {duration(large_time)}"
    yield Row("planted, 150 × 5,000 → 150 × 50,000", measured, "≤ 10 × memory, < 1 GB", large < min(10 * small, 1000))
    long_time = solve_planted(1500, 5000)
    measured = f"{duration(small_time)} → {duration(long_time)} ({long_time / small_time:.1f} ×)"
    yield Row("planted, 150 × 5,000 → 1,500 × 5,000", measured, "≤ 10 × time", long_time <= 10 * small_time)
    props = sp.datasets.pitprops()
    slowest = max(timed(lambda k=k: sp.solve(props, k), repeats=20)[0] for k in range(1, 14))
    yield Row("pit props, the slowest k", duration(slowest), "< 1 ms", slowest < 1e-3)


def startup() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:

        def new_process(program):
            command, settings = [sys.executable, "-c", program], {**os.environ, "NUMBA_CACHE_DIR": cache}
            return timed(lambda: subprocess.run(command, env=settings, capture_output=True, check=True), 1, False)

        cold, process = new_process(FIRST_SOLVE)
        yield Row(
            "first solve ever, with compiling",
            duration(cold),
            "≤ 20 s, announced",
            cold <= 20 and b"compiling" in process.stderr,
        )
        total = cold + new_process(EVERY_METHOD)[0]
        yield Row("compiling all 17 methods", duration(total), "≤ 20 s", total <= 20)
        warm = min(new_process(FIRST_SOLVE)[0] for _ in range(3))
        yield Row("import and solve in a new process", duration(warm), "< 2 s", warm < 2)


def run(data: Data) -> Iterator[Row]:
    for name in data.pick("colon", "leukemia", "prostate"):
        cov = sp.Covariance.from_data(data.load(name), scale=True)
        (one, _), (whole, curve) = (timed(lambda ask=ask, cov=cov: ask(cov, 20)) for ask in (sp.solve, sp.path))
        measured = f"{duration(whole)} ({whole / one:.2f} × `solve`)"
        yield Row(f"{name}, `path` to k = 20", measured, "proved, ≤ 1.5 ×", curve.optimal.all() and whole <= 1.5 * one)
    yield from growth()
    yield from startup()
