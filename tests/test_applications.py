"""Subset selection and restricted isometry constants, against enumeration."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from spca_nb.applications import subsets
from spca_nb.applications.recovery import isometry_constant, l1_decode, recovery_condition
from spca_nb.applications.subsets import subset_selection
from spca_nb.core.budget import Budget, Interrupted
from spca_nb.testing import awkward_data

METHODS = ["auto", "exhaustive", "forward", "backward", "lasso"]


def best_residual(X, y, k):
    lengths = np.linalg.norm(X, axis=0)
    blocks = (X / np.where(lengths > 0, lengths, 1)).T[list(combinations(range(X.shape[1]), k))].transpose(0, 2, 1)
    basis, strengths, _ = np.linalg.svd(blocks, full_matrices=False)
    fits = np.einsum("snk,sk->sn", basis, (y @ basis) * (strengths > 1e-12))
    return ((y - fits) ** 2).sum(axis=1).min()


def tables():
    yield from awkward_data(8, 3)
    rng = np.random.default_rng(3)
    tall = rng.standard_normal((25, 8))
    yield "tall with duplicates", tall[:, [0, 1, 2, 0, 3, 1, 4, 5]]
    yield "nearly collinear", tall[:, [0, 0, 1, 1, 2, 2, 3, 3]] + 1e-6 * rng.standard_normal((25, 8))
    yield "start, end and duration", np.column_stack([1e6 + tall[:, 0], 1e6 + tall[:, 0] + tall[:, 1], tall[:, 1:7]])
    yield "zero columns", tall * (np.arange(8) % 2)
    yield "all zero", 0 * tall
    yield "orthogonal", np.eye(8)
    yield "one row", tall[:1]


@pytest.mark.parametrize(("name", "X"), [pytest.param(name, X, id=name) for name, X in tables()])
def test_every_method_brackets_the_best_subset(name, X):
    noise, signal = np.random.default_rng(0).standard_normal(len(X)), X[:, 1] - X[:, 5]
    for y in [noise, signal + 0.01 * np.abs(signal).max() * noise, X[:, 1] + X[:, 5], np.ones(len(X))]:
        for k in [1, 2, 3, 5, 8]:
            truth = best_residual(X, y, k)
            slack = 1e-6 * truth + 1e-12 * (y @ y)
            for method in METHODS:
                found = subset_selection(X, y, k, method)
                assert len(set(found.support)) == k
                assert not np.delete(found.coefficients, found.support).any()
                assert found.lower_bound <= truth + slack
                assert not found.optimal or found.residual <= truth + slack
                # These columns share nine digits, so any fit on them, the oracle's too, is known only this well.
                lost = 16 * np.finfo(float).eps * (np.abs(found.coefficients) @ np.linalg.norm(X, axis=0))
                blur = slack + lost * np.sqrt(truth) * (name == "large mean")
                assert found.residual >= truth - blur
                assert np.sum((y - X @ found.coefficients) ** 2) == pytest.approx(found.residual, abs=blur)
                if method in ("auto", "exhaustive"):
                    assert found.residual - found.lower_bound <= blur if name == "large mean" else found.optimal


def hard_problem(seed, n, p=16):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) @ rng.standard_normal((p, p))
    return X, X[:, :6].sum(axis=1) + 6 * rng.standard_normal(n)


@pytest.mark.parametrize("n", [12, 40])
@pytest.mark.parametrize("k", [2, 4, 7, 11])
def test_auto_attains_the_optimum_at_16_columns(n, k):
    X, y = hard_problem(k, n)
    found, truth = subset_selection(X, y, k), best_residual(X, y, k)
    assert found.optimal
    assert found.lower_bound <= truth == pytest.approx(found.residual, rel=1e-6, abs=1e-20)


def test_the_search_finds_the_optimum_from_a_bad_start_and_its_bound_holds_at_every_stop():
    X, y = hard_problem(0, 30, 12)
    problem, truth = subsets._prepare(X, y[:, None])[0], best_residual(X, y, 5) / (y @ y)
    finished = []
    for work in np.geomspace(1, 1e9, 40):
        search = subsets._Search(problem, np.arange(7, 12), Budget(work=work))
        search.run()
        assert 0 < search.lower_bound <= truth
        finished.append(search.finished)
    assert finished[-1] and not finished[0]
    assert search.residual == pytest.approx(truth)


def test_the_certificate_proves_a_clear_signal_and_no_time_proves_nothing_hard():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 40))
    found = subset_selection(X, X[:, :4].sum(axis=1) + 0.3 * rng.standard_normal(500), 4, "forward")
    assert found.optimal and list(found.support) == [0, 1, 2, 3]
    assert not subset_selection(*hard_problem(0, 40), 7, time_limit=0).optimal


def test_ctrl_c_keeps_the_best_subset(monkeypatch):
    def spend(budget, work=0.0):
        budget.spent += work
        if budget.spent > 1e7:
            raise KeyboardInterrupt

    monkeypatch.setattr(Budget, "spend", spend)
    X, y = hard_problem(1, 12)
    with pytest.raises(Interrupted) as stop:
        subset_selection(X, y, 5)
    assert stop.value.result.lower_bound <= best_residual(X, y, 5) <= stop.value.result.residual * (1 + 1e-9)


def test_names_and_a_zero_response():
    frame = pd.DataFrame(np.random.default_rng(0).standard_normal((9, 3)), columns=["a", "<b>", "c"])
    found = subset_selection(frame, 2 * frame["<b>"], 1)
    assert found.names == ["<b>"] and found.coefficients == pytest.approx([0, 2, 0])
    assert "<b>" not in found._repr_html_()
    assert all(subset_selection(frame, np.zeros(9), 2, method).optimal for method in METHODS)


def true_constant(F, k):
    return max(np.abs(np.linalg.eigvalsh(F[:, S].T @ F[:, S]) - 1).max() for S in combinations(range(F.shape[1]), k))


@pytest.mark.parametrize("F", [pytest.param(X, id=name) for name, X in tables()])
def test_isometry_constant_brackets_the_truth(F):
    longest = np.linalg.norm(F, axis=0).max() or 1
    for scaled in [F, F / longest, 0.7 * F / longest]:
        for k in [1, 2, 4, 8]:
            truth = true_constant(scaled, k)
            found, rushed = isometry_constant(scaled, k), isometry_constant(scaled, k, time_limit=0)
            assert found.lower <= truth <= found.upper <= found.lower + 1e-5 * max(truth, 1)
            assert true_constant(scaled[:, found.support], k) == pytest.approx(truth, abs=1e-5, rel=1e-5)
            assert rushed.lower <= truth <= rushed.upper


@pytest.mark.parametrize("p", [16, 26])
def test_isometry_constant_where_shrinking_decides(p):
    F = np.random.default_rng(p).standard_normal((12, p))
    F *= 0.8 / np.linalg.norm(F, axis=0)
    found = isometry_constant(F, 3)
    assert found.lower <= true_constant(F, 3) <= found.upper <= found.lower + 1e-6


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_a_proved_code_corrects_every_single_error(scale):
    F = np.linalg.svd(np.ones((1, 12)))[2][1:] * np.sqrt(12 / 11)
    assert recovery_condition(F, 1).proved
    assert recovery_condition(F, 5).lower >= 1
    for error in np.eye(12):
        assert l1_decode(scale * F, scale * F @ (scale * error)) / scale == pytest.approx(error, abs=1e-9)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda X: subset_selection(X, np.ones(4), 1), ValueError, "each of the 5 rows"),
        (lambda X: subset_selection(X, None, 1), TypeError, "y must"),
        (lambda X: subset_selection(X, [1, 2, np.nan, 4, 5], 1), ValueError, "y has a missing value.*row 2"),
        (lambda X: subset_selection(X, np.full(5, 1e200), 1), ValueError, "units"),
        (lambda X: subset_selection(X, np.ones(5), 61), ValueError, "k must"),
        (lambda X: subset_selection(X, np.ones(5), 1, "best"), ValueError, "method must"),
        (lambda X: subset_selection(X, np.ones(5), 30, "exhaustive"), ValueError, "method='auto'"),
        (lambda X: isometry_constant(X, 0), ValueError, "k must"),
        (lambda X: isometry_constant(X[0], 1), ValueError, "F must"),
        (lambda X: isometry_constant(1e200 * X, 1), ValueError, "too large"),
        (lambda X: l1_decode(X, np.arange(5)), ValueError, "No x"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(np.ones((5, 60)))


@pytest.mark.parametrize("rank", [20, 50])
def test_many_more_columns_than_rows(rank):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((50, rank)) @ rng.standard_normal((rank, 2000))
    y = X[:, :10].sum(axis=1) + rng.standard_normal(50)
    for method in ["forward", "backward", "lasso"]:
        for k in [10, 60]:
            found = subset_selection(X, y, k, method)
            assert len(set(found.support)) == k
            assert np.sum((y - X @ found.coefficients) ** 2) == pytest.approx(found.residual, abs=1e-9)
        assert found.residual == pytest.approx(np.sum((y - X @ np.linalg.lstsq(X, y, rcond=1e-10)[0]) ** 2), abs=1e-9)


@pytest.mark.parametrize("n", range(1, 9))
def test_bounds_hold_at_every_shape(n):
    rng = np.random.default_rng(n)
    for p in range(1, 8):
        for X in [rng.standard_normal((n, p)), rng.integers(-1, 2, (n, p)).astype(float)]:
            y, k = X[:, :2].sum(axis=1) + 0.1 * rng.standard_normal(n), (p + 1) // 2
            truth = best_residual(X, y, k)
            for method in METHODS:
                assert subset_selection(X, y, k, method).lower_bound <= truth * (1 + 1e-9) + 1e-20
