"""The semidefinite relaxation, against CVXPY with SCS."""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Data, Row, duration, timed
from spca_nb.bounds.semidefinite import dspca
from spca_nb.covariance.covariance import Covariance


def scs(A: np.ndarray, k: int, tol: float) -> tuple[float, float]:
    """The k form's value by SCS, and the seconds in SCS itself, without CVXPY's time to state the problem."""
    import cvxpy as cp

    X = cp.Variable(A.shape, PSD=True)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(A, X))), [cp.trace(X) == 1, cp.sum(cp.abs(X)) <= k])
    return problem.solve("SCS", eps=tol), problem.solver_stats.solve_time


def against_scs(name: str, X: np.ndarray) -> Row:
    A = np.cov(X[:, np.argsort(-X.var(axis=0))[:200]], rowvar=False)
    ours, result = timed(lambda: dspca(A, k=10, tol=1e-4))
    value, theirs = scs(A, 10, 1e-4)
    agree = result.converged and abs(value / result.value - 1) < 1e-3
    measured = f"{duration(ours)} against {duration(theirs)}: {theirs / ours:.0f}×; {result.value:.4f} and {value:.4f}"
    return Row(f"{name}, 200 genes, k = 10, tolerance 1e-4", measured, "≥ 100×", agree and theirs >= 100 * ours)


def all_genes(name: str, cov: Covariance, **form: float) -> Row:
    seconds, result = timed(lambda: dspca(cov, tol=1e-3, **form), repeats=1, warm=False)
    setting = ", ".join(f"{key} = {value}" for key, value in form.items())
    measured = f"{duration(seconds)}, gap {result.gap:.1e}"
    return Row(
        f"{name}, {cov.p:,} correlations, {setting}", measured, "1e-3 in 10 s", result.converged and seconds < 10
    )


def run(data: Data) -> Iterator[Row]:
    name = data.pick("colon")[0]
    X = data.load(name)
    yield against_scs(*(("log colon", np.log(X)) if name == "colon" else (name, X)))
    correlations = Covariance.from_data(X, scale=True)
    for form in ({"k": 10}, {"k": 50}, {"rho": 0.8}):
        yield all_genes(name, correlations, **form)
