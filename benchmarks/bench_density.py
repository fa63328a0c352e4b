"""Sparse counts against the same table dense, and at the size of single-cell data."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

import spca_nb as sp
from benchmarks.harness import Data, Row, duration, peak_memory, timed

K = 10
DENSITIES = (0.001, 0.01, 0.05, 0.15, 0.24, 0.5)
SHAPES = ((10_000, 1_500), (1_500, 6_000))
CELLS = GENES = 20_000
PEER_SHARE = 10  # SciPy's whole product would take 5 GB, so it is timed on one row in this many


def counts(cells: int, genes: int, density: float, modules: int = 1) -> Any:
    """CSR counts with log-normal gene means. The ten genes of a module rise together in a few of the cells."""
    rng = np.random.default_rng(0)
    means = rng.lognormal(0, 1.5, genes)
    for _ in range(30):
        means *= density / np.mean(1 - np.exp(-means))
    groups, share = np.argsort(means)[genes // 2 :][: K * modules].reshape(-1, K), min(0.05, 10 * density)
    pieces = []
    for start in range(0, cells, 500):
        piece = rng.poisson(means, (min(500, cells - start), genes)).astype(np.float32)
        for group in groups:
            rising = np.flatnonzero(rng.random(len(piece)) < share)
            piece[np.ix_(rising, group)] += rng.poisson(5 + 3 * np.sqrt(means.max()), (len(rising), K))
        pieces.append(scipy.sparse.csr_array(piece))
    return scipy.sparse.vstack(pieces, format="csr")


def ours(X: Any, scale: bool) -> sp.Component:
    return sp.solve(sp.Covariance.from_data(X, scale=scale), K)


def alone(X: Any, scale: bool) -> tuple[float, bool]:
    ours(counts(3000, 3200, 0.05), True)  # loads the kernels
    seconds, best = timed(partial(ours, X, scale), repeats=1, warm=False)
    return seconds, best.optimal


def scipy_seconds(X: Any) -> float:
    """The time of X.T @ X, which SciPy computes row by row."""
    rows = X.T.tocsr()[::PEER_SHARE]
    return PEER_SHARE * timed(lambda: rows @ X, repeats=1, warm=False)[0]


def against_dense() -> Iterator[Row]:
    for cells, genes in SHAPES:
        for density in DENSITIES:
            X = counts(cells, genes, density).astype(float)
            ratios, texts = [], []
            for scale in (False, True):
                (seconds, _), (dense, _) = (
                    timed(partial(ours, table, scale), 2, warm=False) for table in (X, X.toarray())
                )
                ratios.append(seconds / dense)
                texts.append(f"{duration(seconds)} ({ratios[-1]:.2f} × dense)")
            case = f"{cells:,} × {genes:,}, {100 * density:g} % filled"
            yield Row(case, ", scaled ".join(texts), "≤ 1.5 × dense", max(ratios) <= 1.5)


def single_cells() -> Iterator[Row]:
    X = counts(CELLS, GENES, 0.05)
    peer = scipy_seconds(X)
    for scale in (False, True):
        megabytes, (seconds, proved) = peak_memory(alone, X, scale)
        case = f"{CELLS:,} cells of {GENES:,} genes, 5 % filled" + ", scaled" * scale
        measured = f"{duration(seconds)} ({seconds / peer:.3f} × SciPy's `X.T @ X`), {megabytes:.0f} MB"
        yield Row(case, measured, "proved, ≤ 0.25 ×, under 1.5 GB", proved and seconds <= peer / 4 and megabytes < 1500)
    yield from tenfold(X[: CELLS // 5])
    yield from tenfold(counts(CELLS // 2, GENES // 4, 0.05))  # the larger has as many entries as its matrix


def tenfold(few: Any) -> Iterator[Row]:
    many = scipy.sparse.vstack([few] * 10, format="csr")
    for scale in (False, True):
        short, long = (timed(partial(ours, table, scale), 1, warm=False)[0] for table in (few, many))
        case = f"{few.shape[0]:,} → {many.shape[0]:,} cells of {few.shape[1]:,} genes" + ", scaled" * scale
        yield Row(case, f"{duration(short)} → {duration(long)} ({long / short:.1f} ×)", "≤ 10 ×", long <= 10 * short)


def run(data: Data) -> Iterator[Row]:
    yield from against_dense()
    yield from single_cells()
