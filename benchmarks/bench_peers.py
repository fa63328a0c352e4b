"""A proof against the peers' guesses, on correlations of gene data."""

import warnings
from collections.abc import Iterator

import numpy as np

import spca_nb as sp
from benchmarks.harness import Data, Row, duration, peak_memory, timed

TIMES_SCIKIT_LEARN = {"colon": 10, "leukemia": 20, "prostate": 20}
SHARE_OF_PRODUCT = {"leukemia": 0.2, "prostate": 0.1}
ABESS_LIMIT = 2500  # abess takes all eigenvalues of the p × p matrix, which is minutes on the larger sets


def standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0, ddof=1)


def ours(X, k):
    return sp.solve(sp.Covariance.from_data(X, scale=True), k)


def scikit_learn(Z, alpha):
    from sklearn.decomposition import SparsePCA

    with warnings.catch_warnings(action="ignore"):
        return SparsePCA(n_components=1, alpha=alpha, random_state=0).fit(Z).components_[0]


def abess(Z, k):
    from abess.decomposition import SparsePCA

    # Given wide data it returns all ones, and it refuses a singular matrix. A tiny ridge changes no support.
    S = Z.T @ Z / (len(Z) - 1) + 1e-8 * np.eye(Z.shape[1])
    return SparsePCA(support_size=k).fit(Sigma=S, n=len(Z)).coef_.ravel()


def gram(Z, _):
    return (Z.T @ Z).shape


def alone(solver, table, setting):
    """The time of a warm call and its result, in a process whose peak memory is that solver's own."""
    seconds, result = timed(lambda: solver(table, setting), repeats=1)
    return (seconds, result) if seconds > 2 else timed(lambda: solver(table, setting), warm=False)


def alpha_for(Z, k):
    """By bisection, the penalty at which scikit-learn keeps a number of variables nearest to k. It can skip many."""
    low, high, tried = 0.0, np.sqrt(len(Z)), {}
    while len(tried) < 14 and k not in tried.values():
        alpha = (low + high) / 2
        tried[alpha] = np.count_nonzero(scikit_learn(Z, alpha))
        low, high = (alpha, high) if tried[alpha] > k else (low, alpha)
    return min(tried, key=lambda alpha: abs(tried[alpha] - k) if tried[alpha] > 1 else np.inf)


def compare(X, solver, setting, our_seconds) -> tuple[str, float]:
    megabytes, (seconds, loadings) = peak_memory(alone, solver, standardised(X), setting)
    guess = sp.renormalise(standardised(X), loadings)
    best = ours(X, guess.k)
    quality = f"{100 * guess.variance / best.variance:.1f} % of the {'optimum' if best.optimal else 'best known'}"
    ratio = seconds / our_seconds
    return f"{duration(seconds)} ({ratio:,.1f} × ours), {megabytes:.0f} MB, {quality} with {guess.k} variables", ratio


def run(data: Data) -> Iterator[Row]:
    for name in ["tissue", *data.pick("colon", "leukemia", "prostate")]:
        X = data.load(name)
        for k in (5, 10, 20):
            case = f"{name}, k = {k}"
            megabytes, (seconds, best) = peak_memory(alone, ours, X, k)
            measured = f"{duration(seconds)}, {megabytes:.0f} MB, gap {best.gap:.0e}"
            yield Row(f"{case}: **spca_nb**", measured, "proved, under 600 MB", best.optimal and megabytes < 600)
            measured, ratio = compare(X, scikit_learn, alpha_for(standardised(X), k), seconds)
            times = TIMES_SCIKIT_LEARN.get(name)
            yield Row(f"{case}: scikit-learn", measured, *((f"≥ {times} × ours", ratio >= times) if times else ()))
            if k == 10 and X.shape[1] <= ABESS_LIMIT:
                yield Row(f"{case}: abess", compare(X, abess, k, seconds)[0])
            if k == 10:
                megabytes, (product, _) = peak_memory(alone, gram, standardised(X), None)
                measured = f"{duration(product)} (ours is {seconds / product:.2f} × this), {megabytes:.0f} MB"
                share = SHARE_OF_PRODUCT.get(name)
                target = (f"ours ≤ {share} ×", seconds <= share * product) if share else ()
                yield Row(f"{name}: NumPy's `X.T @ X`", measured, *target)
