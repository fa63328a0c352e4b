"""Several components, and the choice of k."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn import decomposition

import spca_nb as sp
from benchmarks.bench_density import counts
from benchmarks.harness import Data, Row, duration, peak_memory, timed
from spca_nb.components.decomposition import DEFLATIONS


def proved(parts: sp.Decomposition) -> str:
    return f"{sum(part.optimal for part in parts)} of {len(parts)} proved"


def summed_variances(case: str, cov: sp.Covariance, sizes: list[int], deflation: str, target: float) -> Row:
    seconds, parts = timed(lambda: sp.decompose(cov, sizes, deflation=deflation), repeats=3)
    share = 100 * sum(part.variance for part in parts) / cov.trace
    return Row(
        case, f"{share:.2f} % of the trace, {proved(parts)}, {duration(seconds)}", f"≥ {target} %", share >= target
    )


def against_scikit_learn(X: np.ndarray) -> Row:
    """Our components get the sizes that the peer's penalty happened to give."""
    peer_seconds, peer = timed(lambda: decomposition.SparsePCA(3, alpha=8, random_state=0).fit(X), repeats=2)
    peer_variances = np.var(X @ peer.components_.T, axis=0)
    loadings = peer.components_[np.argsort(-peer_variances)[: np.count_nonzero(peer_variances)]]
    sizes = np.count_nonzero(loadings, axis=1).tolist()
    seconds, model = timed(lambda: sp.SparsePCA(k=sizes).fit(X), repeats=2)
    ratio = model.explained_variance_.sum() / sp.explained_variance(X, loadings).sum()
    measured = f"{ratio:.2f}× its explained variance, {peer_seconds / seconds:.1f}× its speed, "
    case = f"tissue, k = {sizes}, against scikit-learn's SparsePCA"
    return Row(case, measured + proved(model.decomposition_), "≥ 1× its variance", ratio >= 1)


def planted(n: int, p: int, k: int, factors: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    X[:, : k * factors] += np.repeat(rng.standard_normal((n, factors)) * np.arange(1, factors + 1), k, axis=1)
    return X


def five_against_one(case: str, X: Any) -> Row:
    one, _ = timed(partial(sp.decompose, X, 10, 1, scale=True), repeats=2)
    five, parts = timed(partial(sp.decompose, X, 10, 5, scale=True), repeats=2, warm=False)
    measured = f"{duration(five)} ({five / one:.1f} × one), {proved(parts)}"
    return Row(f"{case}: five components, k = 10, scaled", measured, "≤ 3 × one", five <= 3 * one)


def decompose_wide_data() -> str:
    return proved(sp.decompose(planted(100, 30_000, 10, factors=4, seed=0), 10, 3))


def run(data: Data) -> Iterator[Row]:
    yield summed_variances("pit props, six orthogonal, k = 4", sp.datasets.pitprops(), [4] * 6, "orthogonal", 79)
    if data.has("snp500"):
        stocks = sp.Covariance.from_matrix(data.load("snp500"))
        yield summed_variances("snp500, four disjoint, k = 10", stocks, [10] * 4, "disjoint", 6.9)
    yield against_scikit_learn(data.load("tissue"))
    for name in data.pick("leukemia"):
        cov = sp.Covariance.from_data(data.load(name))
        for deflation in DEFLATIONS:
            seconds, parts = timed(partial(sp.decompose, cov, 10, 5, deflation=deflation), repeats=1, warm=False)
            share = 100 * parts.explained_variance_ratio.sum()
            yield Row(
                f"{name}, five {deflation}, k = 10", f"{share:.1f} % explained, {proved(parts)}, {duration(seconds)}"
            )
    for name in data.pick("leukemia", "prostate"):
        yield five_against_one(name, data.load(name))
    yield five_against_one("planted, 150 × 20,000", planted(150, 20_000, 10, factors=5, seed=0))
    yield five_against_one("counts, 10,000 × 8,000, 5 % filled", counts(10_000, 8_000, 0.05, modules=5))
    megabytes, outcome = peak_memory(decompose_wide_data)
    yield Row("100 × 30,000, three components (the matrix would take 7,200 MB)", f"{megabytes:.0f} MB, {outcome}")
    chosen = [sp.choose_k(planted(100, 500, 10, factors=1, seed=seed)).k for seed in range(10)]
    near = max(abs(k - 10) for k in chosen) <= 2
    yield Row("choose_k, 10 planted in 100 × 500, ten seeds", ", ".join(map(str, chosen)), "8 to 12", near)
