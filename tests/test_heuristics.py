"""The greedy and local searches, ESPCA and the optimality conditions, against plain versions and enumeration."""

from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
import scipy.sparse

from spca_nb import Covariance, Interrupted, path, solve
from spca_nb.datasets import pitprops
from spca_nb.exact.espca import espca
from spca_nb.heuristics.conditions import optimality
from spca_nb.problem.problem import Problem
from spca_nb.problem.proposals import Findings
from spca_nb.runtime.budget import Budget
from spca_nb.solving.penalty import solve_penalised
from tools.testing import awkward_data, awkward_matrices, brackets, true_optima

LOCAL = ["congradu", "em", "gcw", "pcw"]
METHODS = ["sort", "threshold", "forward", "backward", "gspca", "approx_greedy", *LOCAL, "espca"]


def top(A, support):
    return np.linalg.eigvalsh(A[np.ix_(support, support)])[-1]


def supports(curve):
    return [component.support.tolist() for component in curve]


@pytest.mark.parametrize("method", METHODS)
def test_answers_are_renormalised_and_bracket_the_optimum(method):
    for seed in range(2):
        for name, A in awkward_matrices(8, seed):
            size = np.abs(A).max()
            for k, (found, optimum) in enumerate(zip(path(A, 8, method), true_optima(A), strict=True), start=1):
                assert found.k == len(set(found.support)) == k, name
                assert brackets(found.variance, optimum, found.upper_bound), name
                assert abs(found.variance - top(A, found.support)) <= 1e-12 * size, name
                residual = (A @ found.loadings)[found.support] - found.variance * found.weights
                assert np.abs(residual).max() <= 1e-10 * size and np.isclose(np.linalg.norm(found.weights), 1), name


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [False, True])
def test_a_matrix_and_wide_data_give_the_same_supports(method, scale):
    p = 9 if method == "espca" else 14
    for name, X in [*awkward_data(p, 0), *awkward_data(p, 1), ("indicators", np.tile(np.eye(4), 4)[:, :p])]:
        wide = Covariance.from_data(X, scale=scale)
        matrix = Covariance.from_matrix(3 * wide.dense())  # the factor changes every rounding error
        assert supports(path(wide, p, method)) == supports(path(matrix, p, method)), name


@pytest.mark.parametrize("method", METHODS[:-1])
def test_the_same_supports_where_eigenvectors_come_from_lanczos(method):
    X = np.random.default_rng(0).standard_normal((20, 80))
    X = np.hstack([X, -X[:, :30]])
    for k in (5, 60):
        wide, matrix = solve(Covariance.from_data(X, scale=True), k, method), solve(np.corrcoef(X.T), k, method)
        assert np.array_equal(wide.support, matrix.support) and np.allclose(wide.loadings, matrix.loadings)


@pytest.mark.parametrize("method", METHODS)
def test_sparse_data_gives_the_same_supports(method):
    counts = np.random.default_rng(0).poisson(0.3, (9, 14)).astype(float)
    sparse = Covariance.from_data(scipy.sparse.csr_array(counts))
    assert supports(path(sparse, 6, method)) == supports(path(counts, 6, method))


@pytest.mark.parametrize("method", METHODS)
def test_solve_agrees_with_path(method):
    options = {"continuation": False} if method == "pcw" else {}
    separately = [solve(pitprops(), k, method) for k in range(1, 14)]
    assert supports(separately) == supports(path(pitprops(), 13, method, **options))


def test_every_greedy_step_is_the_best_one():
    for seed in range(3):
        for name, A in awkward_matrices(16, seed):
            slack = 1e-11 * np.abs(A).max() * len(A)
            grown, shrunk = path(A, 16, "forward"), path(A, 16, "backward")
            for k in range(1, 16):
                S, T = set(grown[k].support), set(shrunk[k + 1].support)
                assert S.issubset(grown[k + 1].support) and T.issuperset(shrunk[k].support), name
                assert grown[k + 1].variance >= max(top(A, [*S, j]) for j in set(range(16)) - S) - slack, name
                assert shrunk[k].variance >= max(top(A, list(T - {j})) for j in T) - slack, name


def test_forward_chooses_what_a_plain_loop_does_over_a_long_path():
    A, chosen = np.cov(np.random.default_rng(0).standard_normal((60, 90))), []
    for found in path(A, 60, "forward"):
        chosen.append(max(set(range(60)) - set(chosen), key=lambda j: top(A, [*chosen, j])))
        assert found.support.tolist() == sorted(chosen)


def test_forward_among_thousands_of_variables():
    X, chosen = np.random.default_rng(0).standard_normal((6, 4000)), []
    X -= X.mean(axis=0)
    for found in path(X, 12, "forward"):
        values = np.linalg.eigvalsh(X[:, chosen] @ X[:, chosen].T + np.einsum("aj,bj->jab", X, X))[:, -1]
        values[chosen] = 0
        chosen.append(values.argmax())
        assert found.support.tolist() == sorted(chosen) and np.isclose(found.variance, values.max() / 5)


@pytest.mark.parametrize("order", ["depth_first", "best_first"])
def test_espca_equals_enumeration_where_greedy_search_fails(order):
    rng, improved = np.random.default_rng(0), 0
    for _ in range(12):
        noise = rng.standard_normal((10, 10))
        A, optima = noise + noise.T, true_optima(noise + noise.T)
        curve, rough = path(A, 10, "espca", order=order), path(A, 10, "espca", order=order, gap=0.1)
        assert curve.optimal.all() and np.allclose(curve.variances, optima, rtol=1e-9)
        for found, optimum in zip(rough, optima, strict=True):
            assert brackets(found.variance, optimum, found.upper_bound) and found.gap <= 0.1 + 1e-12
        improved += (curve.variances > path(A, 10, "gspca").variances + 1e-9).sum()
    assert improved > 0


class Countdown(Budget):
    """A budget that runs out after so many looks at it."""

    def __init__(self, looks):
        super().__init__()
        self.looks = looks

    @property
    def exhausted(self):
        self.looks -= 1
        return self.looks < 0


def test_espca_has_a_valid_bound_wherever_it_stops():
    groups = np.repeat([0, 1, 2], [2, 4, 6])
    cov = Covariance.from_matrix((groups[:, None] == groups) * np.array([1.2, 0.9, 0.7])[groups]).normalised()
    optimum, cut_short = true_optima(cov.dense())[3], 0
    for looks in range(10, 60):
        found, budget = Findings(), Countdown(looks)
        found.follow(espca(Problem(cov, [4]), budget), budget)
        assert found.upper_bound(4) >= optimum
        cut_short += 4 in found.bounds and found.candidates[4].eigenpair[0] < 0.99 * optimum
    assert cut_short > 0


@pytest.mark.parametrize("method", METHODS)
def test_no_time_still_gives_k_variables_and_a_valid_bound(method):
    optima = true_optima(pitprops().dense())
    for found in [solve(pitprops(), 5, method, time_limit=0), *path(pitprops(), 6, method, time_limit=0)]:
        assert brackets(found.variance, optima[found.k - 1], found.upper_bound)


@pytest.mark.parametrize("method", METHODS)
def test_the_smallest_problems(method):
    assert solve([[3.0]], 1, method).variance == 3
    assert path(np.zeros((3, 3)), 3, method).variances.tolist() == [0, 0, 0]


@pytest.mark.parametrize("method", LOCAL)
def test_a_start_may_have_any_size(method):
    for start in (["clear"], ["moist", "testsg", "knots", "clear"], range(13)):
        assert solve(pitprops(), 4, method, start=start).k == 4
        assert [found.k for found in path(pitprops(), 5, method, start=start)] == [1, 2, 3, 4, 5]
    assert solve(pitprops(), 2, method, start=["moist", "testsg"]).names == ["moist", "testsg"]


@pytest.mark.parametrize("method", ["gcw", "pcw"])
def test_coordinatewise_answers_meet_every_condition(method):
    rng = np.random.default_rng(0)
    for seed in range(3):
        for name, A in awkward_matrices(9, seed):
            started = [solve(A, k, method, start=rng.permutation(9)[:k]) for k in range(1, 10)]
            for found in [*path(A, 9, method), *started]:
                assert all(vars(optimality(A, found.loadings, found.k)).values()), (name, found.k)


def test_the_optimum_meets_every_condition():
    for name, A in awkward_matrices(8, 0):
        for found in path(A, 8, "exhaustive"):
            assert all(vars(optimality(A, found.loadings, found.k)).values()), (name, found.k)


def best_neighbour(A, x, k):
    """The highest variance among unit vectors of k variables that differ from x in two entries, on a fine grid."""
    angles, best = np.linspace(0, 2 * np.pi, 720, endpoint=False), -np.inf
    for i, j in combinations(range(len(x)), 2):
        Y = np.tile(x, (len(angles), 1))
        Y[:, [i, j]] = np.hypot(x[i], x[j]) * np.column_stack([np.cos(angles), np.sin(angles)])
        Y = Y[(np.abs(Y) > 1e-12).sum(axis=1) <= k]
        best = max(best, ((Y @ A) * Y).sum(axis=1).max(initial=-np.inf))
    return best


@pytest.mark.parametrize("semidefinite", [True, False])
def test_optimality_against_a_search_of_the_neighbourhood(semidefinite):
    rng, seen = np.random.default_rng(0), set()
    for trial in range(4):
        noise = rng.standard_normal((6, 6))
        A = noise @ noise.T if semidefinite else noise + noise.T
        if trial % 2:  # two unrelated blocks give eigenvectors with free places
            A[:3, 3:] = A[3:, :3] = 0
        for S in map(list, combinations(range(6), 3)):
            vectors = np.linalg.eigh(A[np.ix_(S, S)])[1]
            for weights, k in [(vectors[:, -1], 3), (vectors[:, -1], 4), (vectors[:, -2], 3), (vectors[0], 3)]:
                x = weights @ np.eye(6)[S]
                verdict, value = optimality(A, x, k), x @ A @ x
                assert verdict.cw_maximal == (best_neighbour(A, x, k) <= value + 1e-9)
                assert verdict.support_optimal == (top(A, np.flatnonzero(np.abs(x) > 1e-12)) <= value + 1e-9)
                if semidefinite:
                    tangent = max(np.linalg.norm((A @ x)[list(T)]) for T in combinations(range(6), k))
                    assert verdict.co_stationary == (tangent <= value * (1 + 1e-9))
                seen.add((verdict.co_stationary, verdict.cw_maximal))
    assert seen == {(False, False), (True, False), (True, True)}


@pytest.mark.parametrize("loadings", [[1.0, 0.0], [0, 0, 0], [1, np.nan, 0], "abc", None, [1j, 0, 0], [[1], [1, 2]]])
def test_optimality_names_bad_loadings(loadings):
    with pytest.raises((TypeError, ValueError), match="loadings must be 3 finite numbers"):
        optimality(np.eye(3), loadings, 2)


def test_an_interrupted_penalised_search_keeps_its_answer(monkeypatch):
    def interrupt(budget, work=0.0):
        raise KeyboardInterrupt

    truth = solve_penalised(pitprops(), 0.4, "exhaustive").value
    monkeypatch.setattr(Budget, "spend", interrupt)
    with pytest.raises(Interrupted) as caught:
        solve_penalised(pitprops(), 0.4, "forward")
    assert brackets(caught.value.result.value, truth, caught.value.result.upper_bound)


@pytest.mark.parametrize("method", ["exhaustive", "espca"])
def test_an_optimum_of_zero_is_proved_unless_it_is_rounding_error(method):
    assert solve(-np.diag(np.arange(4.0)), 4, method).optimal
    for v in np.random.default_rng(0).standard_normal((300, 4)):
        # Rounding the products has moved the optimum off zero, to where exact fractions can see it.
        A = -np.outer(v, v)
        found, exact = solve(A, 4, method), np.vectorize(Fraction)
        x = exact(found.loadings)
        assert found.limited_by_rounding and x @ exact(A) @ x <= found.upper_bound < 1e-13 * (v @ v)


def test_nearly_tied_loadings_keep_unit_norm():
    found = solve([[1.0, -0.5], [-0.5, 1.0 + 5e-10]], 2, "threshold")
    assert abs(np.linalg.norm(found.weights) - 1) < 1e-15 and found.weights[0] == -found.weights[1] > 0


def test_congradu_ends_at_a_co_stationary_point():
    for name, X in awkward_data(9, 0):
        for found in path(X, 9, "congradu"):
            assert optimality(X, found.loadings, found.k).co_stationary, (name, found.k)


@pytest.mark.parametrize("method", ["exhaustive", "espca", "auto"])
def test_a_proof_does_not_rest_on_an_iterative_eigenvalue(method):
    p, rng = 320, np.random.default_rng(1)
    start = np.random.default_rng(0).standard_normal(p)  # where the Lanczos method begins
    basis = np.linalg.qr(np.column_stack([start, rng.standard_normal((p, p - 1))]))[0]
    hidden, others = basis[:, 1], np.delete(basis, 1, axis=1) @ np.linalg.qr(rng.standard_normal((p - 1, p - 1)))[0]
    A = 1.001 * np.outer(hidden, hidden) + (others * np.append(1, rng.uniform(0, 0.9, p - 2))) @ others.T
    found = solve(A, p, method)
    assert found.optimal and brackets(found.variance, 1.001, found.upper_bound)
