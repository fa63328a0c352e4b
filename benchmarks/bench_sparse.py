"""Sparse and chunked input."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

import spca_nb as sp
from benchmarks.harness import Data, Row, duration, peak_memory, timed
from spca_nb.problem.component import describe_gap

DOCUMENTS, WORDS, ENTRIES = 100_000, 50_000, 5_000_000
NEWSGROUPS_OPTIMA = {5: 72.0116591, 10: 82.21858474, 20: 89.04323737}  # from an independent solver


def word_counts(topic: bool) -> Any:
    """Counts at random places. With `topic`, one document in a hundred also uses the same ten words."""
    rng = np.random.default_rng(0)
    rows, columns = np.divmod(rng.choice(DOCUMENTS * WORDS, ENTRIES, replace=False), WORDS)
    if topic:
        rows[:10_000] = np.repeat(np.arange(0, DOCUMENTS, 100), 10)
        columns[:10_000] = np.tile(np.arange(0, WORDS, WORDS // 10), 1000)
    return scipy.sparse.csr_array((1.0 + rng.poisson(1, ENTRIES), (rows, columns)), shape=(DOCUMENTS, WORDS))


def solve_word_counts(topic: bool) -> tuple[float, float]:
    X = word_counts(topic)
    sp.solve(X[:500, :2000], 10, time_limit=0.5)  # loads the kernels
    seconds, best = timed(lambda: sp.solve(X, 10), repeats=1, warm=False)
    return seconds, best.gap


def stream(chunks: int) -> float:
    chunk = np.random.default_rng(0).standard_normal((10_000, 200))
    start = time.perf_counter()
    sp.Covariance.from_chunks(chunk + number for number in range(chunks))
    return time.perf_counter() - start


def run(data: Data) -> Iterator[Row]:
    if data.has("newsgroups"):
        X = data.load("newsgroups")
        dense = X.toarray()
        for k, optimum in NEWSGROUPS_OPTIMA.items():
            seconds, best = timed(lambda k=k: sp.solve(X, k), repeats=3)
            dense_seconds = timed(lambda k=k: sp.solve(dense, k), repeats=2, warm=False)[0]
            yield Row(
                f"newsgroups, sparse, k = {k}",
                f"{best.variance:.6f}, {describe_gap(best.gap)}, {duration(seconds)}; dense {duration(dense_seconds)}",
                f"{optimum:.6f}, proved",
                best.optimal and abs(best.variance / optimum - 1) < 1e-8,
            )
    for topic, kind in [(True, "a planted topic"), (False, "pure noise")]:
        megabytes, (seconds, gap) = peak_memory(solve_word_counts, topic)
        case = f"{DOCUMENTS:,} × {WORDS:,}, {ENTRIES:,} entries, {kind}, k = 10"
        yield Row(case, f"{megabytes:.0f} MB, {duration(seconds)}, {describe_gap(gap)}", "under 2 GB", megabytes < 2000)
    megabytes, seconds = peak_memory(stream, 200)
    yield Row("from_chunks, 2,000,000 × 200 (3.2 GB)", f"{megabytes:.0f} MB, {duration(seconds)}")
