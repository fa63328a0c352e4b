"""Components chosen together, and panels."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import spca_nb as sp
from benchmarks.bench_frontier import covariance
from benchmarks.bench_reach import outcome
from benchmarks.harness import Data, Row, duration, timed

GAP = 0.05


def joint(
    case: str, cov: sp.Covariance, sizes: list[int], deflation: str, share: float = 0, gap: float = np.inf
) -> Row:
    apart = sp.decompose(cov, sizes, deflation=deflation).variance / cov.trace
    seconds, parts = timed(partial(sp.decompose, cov, sizes, deflation=deflation, joint=True), repeats=1, warm=False)
    found = 100 * parts.variance / cov.trace
    measured = f"{found:.3f} % of the trace (one at a time {100 * apart:.3f} %), {outcome(seconds, parts)}"
    target = f"≥ {share} %" * bool(share) + f", gap < {100 * gap:.0f} %" * (gap < np.inf)
    case = f"{case}, {len(sizes)} × {sizes[0]}, {deflation}"
    return Row(case, measured, target, round(found, 2) >= share and parts.gap < gap if share else None)


def best_swap(cov: sp.Covariance, chosen: sp.Panel) -> float:
    """The highest total after one swap, by trying every variable whose variance could be enough."""
    r, best = len(chosen), -np.inf
    for place in range(chosen.k):
        block = cov.block(rest := np.delete(chosen.support, place))
        needed = chosen.variance - np.linalg.eigvalsh(block)[-r:].sum()
        others = np.setdiff1d(np.flatnonzero(cov.diagonal >= needed), chosen.support)
        blocks = np.zeros((len(others), chosen.k, chosen.k))
        blocks[:, :-1, :-1], blocks[:, -1, :-1], blocks[:, -1, -1] = (
            block,
            cov.block(others, rest),
            cov.diagonal[others],
        )
        best = np.linalg.eigvalsh(blocks)[:, -r:].sum(axis=1).max(initial=best)
    return best


def run(data: Data) -> Iterator[Row]:
    props = sp.datasets.pitprops()
    yield joint("pit props", props, [4] * 6, "orthogonal", 81.5)
    yield joint("pit props", props, [5] * 3, "orthogonal", 59.1)
    yield joint("pit props", props, [4] * 3, "disjoint")
    for deflation in ("orthogonal", "disjoint") if data.has("snp500") else ():
        yield joint("snp500", covariance(data, "snp500", "given"), [10] * 4, deflation, 6.91, GAP)
    for name in data.pick("tissue", "leukemia"):
        yield joint(f"{name}, covariance", covariance(data, name, "covariance"), [10] * 3, "orthogonal")
    cases = [(k, r) for k in range(1, 14) for r in range(1, k + 1)]
    seconds, proved = timed(lambda: sum(sp.panel(props, *case).optimal for case in cases), repeats=1, warm=False)
    yield Row(
        "pit props, every panel", f"{proved} of {len(cases)} proved in {duration(seconds)}", "all", proved == len(cases)
    )
    for matrix in ("covariance", "correlation"):
        for name in data.pick("tissue", "colon", "leukemia"):
            cov = covariance(data, name, matrix)
            seconds, chosen = timed(partial(sp.panel, cov, 30, 3), repeats=1, warm=False)
            stable = best_swap(cov, chosen) <= chosen.variance * (1 + 1e-9)
            measured = f"{outcome(seconds, chosen)}, {'no' if stable else 'a'} better swap"
            yield Row(f"{name}, {matrix}, a panel of 30 for 3", measured, "gap < 5 %", stable and chosen.gap < GAP)
