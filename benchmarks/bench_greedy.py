"""Greedy and local search."""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np

import spca_nb as sp
from benchmarks.harness import Data, Row, duration, peak_memory, timed


def top(A: np.ndarray, support: list[int]) -> float:
    return np.linalg.eigvalsh(A[np.ix_(support, support)])[-1]


def plain_forward(A: np.ndarray) -> list[list[int]]:
    supports: list[list[int]] = [[]]
    while len(S := supports[-1]) < len(A):
        supports.append(max(([*S, j] for j in range(len(A)) if j not in S), key=partial(top, A)))
    return supports[1:]


def plain_backward(A: np.ndarray) -> list[list[int]]:
    supports = [list(range(len(A)))]
    while len(S := supports[-1]) > 1:
        supports.append(max((S[:place] + S[place + 1 :] for place in range(len(S))), key=partial(top, A)))
    return supports[::-1]


def against_plain_loop(name: str, A: np.ndarray, method: str, target: int | None) -> Row:
    plain, supports = timed(partial(plain_forward if method == "forward" else plain_backward, A), 2, warm=False)
    ours, curve = timed(partial(sp.path, A, len(A), method), 20)
    same = [found.support.tolist() for found in curve] == [sorted(support) for support in supports]
    measured = (
        f"{duration(ours)} against {duration(plain)}: {plain / ours:.0f}×, {'same' if same else 'other'} supports"
    )
    case = f"whole `{method}` path, p = {len(A)}, {name}, against an `eigvalsh` loop"
    return Row(case, measured) if target is None else Row(case, measured, f"{target}×", same and plain >= target * ours)


def solve_wide(method: str) -> tuple[float, float]:
    X = np.random.default_rng(0).standard_normal((150, 50_000))
    sp.solve(X[:, :200], 3, method)  # loads the kernels
    start = time.perf_counter()
    variance = sp.solve(X, 250, method).variance
    return time.perf_counter() - start, variance


def run(data: Data) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    noise, uniform = np.cov(rng.standard_normal((150, 300))), rng.random((150, 150))
    signal = np.concatenate([np.ones(50), 1 / np.arange(1, 51), np.zeros(50)])
    yield against_plain_loop("Gaussian noise", noise, "forward", 100)
    yield against_plain_loop("planted signal", uniform.T @ uniform + 2 * np.outer(signal, signal), "forward", 100)
    yield against_plain_loop("Gaussian noise", noise, "backward", None)
    for method in ("pcw", "congradu", "em", "approx_greedy"):
        megabytes, (seconds, variance) = peak_memory(solve_wide, method)
        measured = f"{megabytes:.0f} MB, {duration(seconds)}, variance {variance:.2f}"
        yield Row(f"`{method}` on 150 × 50,000 noise, k = 250", measured, "under 1 GB", megabytes < 1000)
