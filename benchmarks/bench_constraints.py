"""Proofs under constraints, on correlations."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from sklearn.cluster import KMeans

import spca_nb as sp
from benchmarks.bench_reach import outcome
from benchmarks.harness import Data, Row, timed

SLOWDOWN = 3  # the most that a constraint on single variables may cost
CLUSTERED = 20  # principal coordinates, on which the genes are clustered


def clusters(X: np.ndarray) -> np.ndarray:
    """A label for each column, from k-means with p / 5 centres."""
    _, sizes, axes = np.linalg.svd((X - X.mean(axis=0)) / X.std(axis=0), full_matrices=False)
    coordinates = axes[:CLUSTERED].T * sizes[:CLUSTERED]
    return KMeans(X.shape[1] // 5, init="random", n_init=1, max_iter=10, random_state=0).fit_predict(coordinates)


def run(data: Data) -> Iterator[Row]:
    for name in [name for name in ("colon", "leukemia", "prostate", "tissue") if data.has(name)]:
        X = data.load(name)
        solve, p = partial(sp.solve, X, scale=True), X.shape[1]
        free = {k: timed(partial(solve, k)) for k in (10, 20)}
        for case, k, asked in [
            ("non-negative", 10, {"nonnegative": True}),
            ("non-negative", 20, {"nonnegative": True}),
            ("two random included", 10, {"include": np.random.default_rng(0).choice(p, 2, replace=False)}),
            ("the best ten excluded", 10, {"exclude": free[10][1].support}),
        ]:
            seconds, best = timed(partial(solve, k, **asked), repeats=3)
            ratio = seconds / free[k][0]
            measured = f"{outcome(seconds, best)}, {ratio:.1f} × unconstrained"
            yield Row(
                f"{name}, k = {k}, {case}", measured, f"proved, ≤ {SLOWDOWN} ×", best.optimal and ratio <= SLOWDOWN
            )
        for case, k, asked in [
            ("k = 10, one for each of p / 5 clusters", 10, {"one_per": clusters(X)}),
            ("3 groups of 5 neighbouring columns", 3, {"groups": np.arange(p) // 5}),
        ]:
            seconds, best = timed(partial(solve, k, **asked), repeats=1, warm=False)
            yield Row(f"{name}, {case}", outcome(seconds, best), "proved", best.optimal)
