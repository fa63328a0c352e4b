"""How far each function runs past a time limit."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import spca_nb as sp
from benchmarks.harness import Data, Row, duration, timed

LIMIT, ALLOWED = 1.0, 1.0  # seconds


def table(n: int, p: int) -> sp.Covariance:
    return sp.Covariance.from_data(np.random.default_rng(0).standard_normal((n, p)))


def indefinite(p: int) -> sp.Covariance:
    noise = np.random.default_rng(0).standard_normal((p, p))
    return sp.Covariance.from_matrix(noise + noise.T)


def sparse(n: int, p: int) -> sp.Covariance:
    rng, count = np.random.default_rng(0), n * p // 200
    places = rng.integers(n, size=count), rng.integers(p, size=count)
    return sp.Covariance.from_data(scipy.sparse.coo_array((rng.random(count), places), shape=(n, p)))


INPUTS: dict[str, Callable[[], sp.Covariance]] = {
    "400 × 3,000": partial(table, 400, 3000),
    "100 × 100,000": partial(table, 100, 100_000),
    "3,000 × 6,000": partial(table, 3000, 6000),
    "indefinite, 3,000": partial(indefinite, 3000),
    "sparse 20,000 × 5,000": partial(sparse, 20_000, 5000),
}

# Each case takes a covariance and `time_limit`.
CASES: dict[str, Callable[..., Any]] = {
    "auto, k = 10": partial(sp.solve, k=10),
    "auto, k = p − 10": lambda cov, time_limit: sp.solve(cov, cov.p - 10, time_limit=time_limit),
    "path to k = 1,000": partial(sp.path, max_k=1000),
    "three components, k = 10": partial(sp.decompose, k=10, n_components=3),
    "non-negative, k = 10": partial(sp.solve, k=10, nonnegative=True),
    "non-negative, k = 1,000": partial(sp.solve, k=1000, nonnegative=True),
    "3 groups of 100": lambda cov, time_limit: sp.solve(cov, 3, time_limit=time_limit, groups=np.arange(cov.p) // 100),
    "one for each label, path to k = 300": lambda cov, time_limit: sp.path(
        cov, 300, time_limit=time_limit, one_per=np.arange(cov.p) // 3
    ),
    "three joint components, k = 10": partial(sp.decompose, k=10, n_components=3, deflation="orthogonal", joint=True),
    "a panel of 30 for 3": partial(sp.panel, k=30, n_components=3),
    "a panel of 1,000 for 3": partial(sp.panel, k=1000, n_components=3),
    "l0_bounds to k = 100": partial(sp.l0_bounds, max_k=100),
    "l0_relaxation": lambda cov, time_limit: sp.l0_relaxation(cov, cov.diagonal.max() / 4, time_limit=time_limit),
    "dspca, k = 10": partial(sp.dspca, k=10),
    "dspca, k = 1,000": partial(sp.dspca, k=1000),
    "dspca by smoothing, k = 10": partial(sp.dspca, k=10, solver="nesterov"),
    "exhaustive, k = p": lambda cov, time_limit: sp.solve(cov, cov.p, "exhaustive", time_limit),
    "espca, k = p − 2": lambda cov, time_limit: sp.solve(cov, cov.p - 2, "espca", time_limit),
    "backward, k = p − 20": lambda cov, time_limit: sp.solve(cov, cov.p - 20, "backward", time_limit),
    **{
        f"{method}, k = 1,000": partial(sp.solve, k=1000, method=method)
        for method in ["threshold", "forward", "approx_greedy", "em", "gcw", "pcw", "elastic_net", "scotlass"]
    },
}


TABLES = {f"{n:,} × {p:,}": (n, p) for n, p in [(1500, 1000), (200, 20_000), (50_000, 200)]}

# Each of these takes a plain table, so its time includes reading that.
TABLE_CASES: dict[str, Callable[..., Any]] = {
    **{
        f"subset_selection by {method}, k = 50": lambda X, time_limit, method=method: sp.subset_selection(
            X[:, 1:], X[:, 0], 50, method, time_limit
        )
        for method in ["auto", "backward", "lasso"]
    },
    "sparse_svd, 50 × 50": partial(sp.sparse_svd, k_left=50, k_right=50),
    "isometry_constant, k = 20": partial(sp.isometry_constant, k=20),
}


def overrun(call: Callable[..., Any], cov: Any) -> float | None:
    """The seconds past the limit, or None if the input is refused as too large."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        try:
            return max(timed(partial(call, cov, time_limit=LIMIT), repeats=1, warm=False)[0] - LIMIT, 0.0)
        except ValueError:
            return None


def run(data: Data) -> Iterator[Row]:
    yield from late_rows(CASES, INPUTS, table(20, 1000))
    noise = np.random.default_rng(0).standard_normal
    yield from late_rows(TABLE_CASES, {name: partial(noise, shape) for name, shape in TABLES.items()}, noise((80, 70)))


def late_rows(cases: dict[str, Callable[..., Any]], inputs: dict[str, Callable[[], Any]], small: Any) -> Iterator[Row]:
    for case, call in cases.items():
        overrun(call, small)  # compiles
        overruns = {name: late for name, make in inputs.items() if (late := overrun(call, make())) is not None}
        worst = max(overruns, key=overruns.__getitem__)
        measured = f"at most {duration(overruns[worst])} late, on {worst}"
        yield Row(f"{case}, time_limit={LIMIT:g}", measured, f"{duration(ALLOWED)} late", overruns[worst] <= ALLOWED)
