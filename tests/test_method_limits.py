"""Time limits and Ctrl-C in the relaxations and the named methods, on a clock that the tests control."""

import contextlib
import itertools
import math

import numpy as np
import pytest

import spca_nb as sp
from spca_nb.bounds.l0_path import relaxation_bounds
from spca_nb.bounds.working_set import dspca_bounds
from spca_nb.covariance.covariance import Covariance
from spca_nb.exact import exhaustive
from spca_nb.linalg.cholesky import has_cholesky_factor
from spca_nb.problem.proposals import Findings
from spca_nb.runtime import budget, long_steps
from spca_nb.runtime.budget import Budget
from spca_nb.solving.methods import METHODS
from tools.testing import awkward_matrices, brackets, true_optima

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge:RuntimeWarning")

NAMED = sorted(set(METHODS) - {"auto", "exact"})
LOOKS = [0.5, 1.5, 2.5, 4.5, 7.5, 12.5, 20.5, 35.5, 60.5, 150.5]
MATRICES = dict(awkward_matrices(8, 0))


@pytest.fixture
def ticking(monkeypatch):
    """Each look at the clock takes a second, so a limit can fall between any two steps. Returns the readings."""
    readings = []

    def look():
        readings.append(len(readings))
        return readings[-1]

    monkeypatch.setattr(budget, "running_time", look)
    return readings


@pytest.fixture
def cubic_clock(monkeypatch):
    """Only eigendecompositions take time, on a machine so slow that one of order 200 takes ten seconds."""
    now, speed = [0.0], long_steps.eigen_work(200) / 10
    monkeypatch.setattr(budget, "running_time", lambda: now[0])
    monkeypatch.setattr(long_steps, "WORK_PER_SECOND", speed)
    for name, vectors in [("eigh", True), ("eigvalsh", False)]:

        def charged(M, solver=getattr(np.linalg, name), vectors=vectors):  # noqa: B008
            now[0] += long_steps.eigen_work(len(M), vectors) / speed
            return solver(M)

        monkeypatch.setattr(np.linalg, name, charged)
    return now


def never_rises(values):
    return bool((np.diff(values, axis=0) <= 0).all())


@pytest.mark.parametrize("name", MATRICES)
def test_l0_bounds_are_valid_and_fall_with_time(name, ticking):
    A = MATRICES[name]
    bounds = [sp.l0_bounds(A, 8, time_limit=limit) for limit in [*LOOKS, None]]
    assert never_rises(bounds) and np.isfinite(bounds).all()
    assert all(brackets(truth, truth, bound) for truth, bound in zip(true_optima(A), bounds[-1], strict=True))


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("share", [0.05, 0.5, 2.0])
def test_the_l0_bracket_is_valid_and_closes_with_time(name, share, ticking):
    A = MATRICES[name]
    rho = share * np.abs(A).max()
    results = [sp.l0_relaxation(A, rho, max_iter=100, time_limit=limit) for limit in [*LOOKS, None]]
    assert results[0].iterations == 0 < results[-1].iterations
    assert never_rises([(one.upper_bound, -one.value) for one in results])
    truth = max((true_optima(A) - rho * np.arange(1, 9)).max(), 0.0)
    assert results[-1].upper_bound >= truth - 1e-12 * np.abs(A).max()
    assert all(np.isclose(np.linalg.norm(one.loadings), 1) for one in results)


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("solver", ["admm", "nesterov"])
@pytest.mark.parametrize("k", [3, 8])
def test_the_dspca_bracket_is_valid_and_closes_with_time(name, solver, k, ticking):
    A = MATRICES[name]
    results = [sp.dspca(A, k, solver=solver, time_limit=limit) for limit in [*LOOKS, 600.5]]
    assert never_rises([(one.upper_bound, -one.value) for one in results])
    truth = true_optima(A)[k - 1]
    assert brackets(truth, truth, results[-1].upper_bound)
    assert all(np.isclose(np.linalg.norm(one.loadings), 1) for one in results)


@pytest.mark.parametrize("method", NAMED)
@pytest.mark.parametrize("name", MATRICES)
def test_a_method_stopped_anywhere_leaves_a_valid_path(method, name, ticking):
    A = MATRICES[name]
    optima = true_optima(A)
    for limit in LOOKS:
        for one, truth in zip(sp.path(A, 8, method, limit), optima, strict=True):
            assert brackets(one.variance, truth, one.upper_bound)


@pytest.mark.parametrize("method", NAMED)
def test_a_stopped_method_takes_back_nothing_better(method, ticking):
    for seed, limit in itertools.product(range(4), np.arange(0.5, 60)):
        cov = Covariance.from_data(np.random.default_rng(seed).standard_normal((6, 12))).normalised()
        latest, start, found = {}, len(ticking), Findings()
        with Budget(seconds=limit) as allowed, contextlib.suppress(long_steps.OutOfTime):
            for proposal in METHODS[method](sp.Problem(cov, range(2, 5)), allowed):
                found.take(proposal)
                for k, candidate in found.candidates.items():
                    value, late = np.linalg.eigvalsh(cov.block(candidate.support))[-1], ticking[-1] - start > limit
                    assert not late or value >= latest.get(k, -math.inf) - 1e-9
                    latest[k] = value


LONG_STEPS = {
    "l0_bounds": lambda cov, limit: sp.l0_bounds(cov, 20, time_limit=limit),
    "l0_relaxation": lambda cov, limit: sp.l0_relaxation(cov, 0.1, time_limit=limit),
    "admm": lambda cov, limit: sp.dspca(cov, 100, time_limit=limit),
    "nesterov": lambda cov, limit: sp.dspca(cov, 5, solver="nesterov", time_limit=limit),
    "for auto": lambda cov, limit: drain(lambda allowed: relaxation_bounds(cov, np.array([30]), 1e-3), limit),
    "dspca for auto": lambda cov, limit: drain(lambda allowed: dspca_bounds(cov, 100, allowed), limit),
    "backward": lambda cov, limit: drain(lambda allowed: METHODS["backward"](sp.Problem(cov, [150]), allowed), limit),
    "dspca method": lambda cov, limit: drain(
        lambda allowed: METHODS["dspca"](sp.Problem(cov, [100, 101]), allowed), limit
    ),
}


def drain(steps, limit):
    with Budget(seconds=limit) as allowed, contextlib.suppress(long_steps.OutOfTime):
        list(steps(allowed))


@pytest.mark.parametrize("case", LONG_STEPS)
@pytest.mark.parametrize("limit", [1.0, 12.0, 27.0])
def test_an_eigendecomposition_that_cannot_end_in_time_is_not_begun(case, limit, cubic_clock, monkeypatch):
    noise = np.random.default_rng(0).standard_normal((200, 200))
    cov = Covariance.from_matrix(noise + noise.T).normalised()
    top, ceiling = cov.top_eigenpair(), cov.ceiling
    monkeypatch.setattr(Covariance, "top_eigenpair", lambda self, support=None: top)  # it keeps its own time
    start = cubic_clock[0]
    LONG_STEPS[case](cov, limit)
    assert top[0] <= ceiling and cubic_clock[0] - start <= limit + 1


@pytest.mark.parametrize("looks", [2, 4, 8, 16, 32])
def test_ctrl_c_at_any_step_of_the_l0_relaxation_leaves_a_valid_bound(looks, monkeypatch):
    count = itertools.count(1)

    def clock():
        if next(count) == looks + 1:
            raise KeyboardInterrupt
        return 0.0

    A = MATRICES["indefinite"]
    rho = 0.3 * np.abs(A).max()
    monkeypatch.setattr(budget, "running_time", clock)
    with pytest.raises(sp.Interrupted) as stop:
        sp.l0_relaxation(A, rho)
    assert (true_optima(A) - rho * np.arange(1, 9)).max() <= stop.value.result.upper_bound < np.inf


def test_loadings_without_time_for_an_eigendecomposition_are_close(monkeypatch):
    exact = sp.dspca(sp.datasets.pitprops(), 5)
    monkeypatch.setattr("spca_nb.bounds.semidefinite.eigen_work", lambda order: math.inf)
    assert np.allclose(sp.dspca(sp.datasets.pitprops(), 5, time_limit=1e6).loadings, exact.loadings, atol=1e-2)


def test_bands_change_only_the_rounding(monkeypatch):
    X = np.random.default_rng(0).standard_normal((20, 40))
    calls = [
        lambda: sp.l0_relaxation(X, 0.5, max_iter=5).upper_bound,
        lambda: sp.dspca(X, 4, solver="nesterov", max_iter=10).upper_bound,
        lambda: sp.solve(X, 30, "pcw", start=[0]).variance,
    ]
    whole = [call() for call in calls]
    monkeypatch.setattr(long_steps, "BAND_WORK", 1000)
    assert np.allclose([call() for call in calls], whole, rtol=1e-9, atol=0)


@pytest.mark.parametrize("band_work", [1, 200, 1e9])
@pytest.mark.parametrize("lowest", [-1e-9, 1e-9])
def test_a_cholesky_factor_in_bands_exists_only_for_a_definite_matrix(band_work, lowest, monkeypatch):
    monkeypatch.setattr(long_steps, "BAND_WORK", band_work)
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((37, 37)))[0]
    matrix = (basis * np.linspace(lowest, 1, 37)) @ basis.T
    assert budget.finish(has_cholesky_factor(matrix)) == (lowest > 0)


def test_callers_of_the_relaxations_survive_any_limit(ticking):
    X = np.random.default_rng(0).standard_normal((40, 60))
    reached, best = sp.sparse_svd(X, 3, 3).value, sp.solve(X, 3)
    for limit in [*LOOKS, 300.5, 600.5]:
        assert sp.sparse_svd(X, 3, 3, time_limit=limit).upper_bound >= reached
        with Budget(seconds=limit):
            assert sp.rank_one_certificate(X, [0, 1, 2]).upper_bound >= best.variance


@pytest.mark.parametrize("rows", [1, 2, 3, 7])
def test_enumeration_can_pause_inside_a_support(rows, monkeypatch):
    monkeypatch.setattr(exhaustive, "_row_cost", lambda cov, k: 5e7 / rows)
    monkeypatch.setattr(exhaustive, "MOST_WORK", math.inf)
    for A in MATRICES.values():
        for one, truth in zip(sp.path(A, 8, "exhaustive"), true_optima(A), strict=True):
            assert one.optimal and brackets(one.variance, truth, one.upper_bound)
