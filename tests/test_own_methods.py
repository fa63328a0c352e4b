"""A function as the method, and a method's options, reach every entry point."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone

import spca_nb as sp
from spca_nb.problem.problem import honours
from spca_nb.runtime.budget import Budget

X = np.random.default_rng(0).standard_normal((30, 8))


def last_columns(problem, budget, *, skip=0):
    for k in problem.sizes:
        yield sp.Candidate(range(problem.cov.p - skip - k, problem.cov.p - skip))


def test_a_function_serves_wherever_a_name_does():
    assert sp.solve(X, 3, last_columns).support.tolist() == [5, 6, 7]
    assert sp.path(X, 3, last_columns, skip=1)[2].support.tolist() == [5, 6]
    assert sp.solve_penalised(X, 0.01, last_columns, max_k=2).component.support.tolist() == [6, 7]
    assert sp.smallest_k(X, 0.3, method=last_columns).support[-1] == 7
    assert sp.stability(X, 2, resamples=3, method=last_columns).frequencies.tolist() == [0] * 6 + [1, 1]
    assert not np.allclose(sp.choose_k(X, 3, method=last_columns).variances, sp.choose_k(X, 3).variances)
    assert sp.isometry_constant(X, 3, last_columns).upper > sp.isometry_constant(X, 3).upper


@pytest.mark.parametrize("deflation", ["schur", "hotelling", "projection", "orthogonal", "disjoint"])
def test_options_reach_every_component(deflation):
    parts = sp.decompose(X, [2, 2], method=last_columns, deflation=deflation, skip=1)
    model = sp.SparsePCA(2, 2, method=last_columns, deflation=deflation, method_options={"skip": 1})
    model = pickle.loads(pickle.dumps(clone(model).fit(X)))
    assert parts[0].support.tolist() == [5, 6] and np.allclose(model.components_, parts.loadings)
    assert len(parts) == 2 and (deflation == "orthogonal" or not parts.loadings[:, 7].any())


def test_only_the_first_component_begins_at_start():
    props, trap = sp.datasets.pitprops(), ["moist", "testsg"]
    parts = sp.decompose(props, [2, 2], method="congradu", deflation="disjoint", start=trap)
    assert parts[0].names == trap and len(parts) == 2


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match="'pcw' has no option 'depth'"):
        sp.decompose(X, 2, method="pcw", depth=1)
    with pytest.raises(TypeError, match="'auto' has no option 'k'"):
        sp.SparsePCA(method_options={"k": 1}).fit(X)
    with pytest.raises(TypeError, match="method_options must be a dict"):
        sp.SparsePCA(method_options="fast").fit(X)


@pytest.mark.parametrize(
    ("proposals", "message"),
    [
        ([sp.Candidate([1, 1])], "more than once"),
        ([sp.Candidate([1, 8])], "columns run from 0 to 7"),
        ([sp.Candidate([0.5, 1])], "positions or names"),
        ([sp.Candidate([0, 1], (50.0, np.array([0.6, 0.8])))], "eigenpair"),
        ([sp.Candidate([0, 1]), sp.Bound(2, 1e-3)], "below a candidate"),
        ([sp.Bound(3, 1e-3), sp.Candidate([0, 1])], "below a candidate"),
        ([sp.Bound(2, np.nan)], "NaN"),
        ([sp.Bound(0, 1.0)], "from 1 to 8"),
        ([[0, 1]], "Candidate or a Bound, not list"),
        (sp.Candidate([0, 1]), "must yield"),
        (None, "must yield"),
    ],
)
def test_a_faulty_function_is_told_what_is_wrong(proposals, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sp.solve(X, 2, lambda problem, budget: proposals)


def test_a_constraint_is_honoured_or_refused():
    with pytest.raises(ValueError, match="'last_columns' cannot honour include"):
        sp.solve(X, 2, last_columns, include=[7])
    careful = honours("include")(lambda problem, budget, *, skip=0: last_columns(problem, budget, skip=skip))
    assert sp.solve(X, 2, careful, include=[7]).support.tolist() == [6, 7]
    with pytest.raises(ValueError, match="breaks a constraint"):
        sp.solve(X, 2, careful, include=[7], skip=1)


def test_the_evidence_of_a_semidefinite_bound_gives_it_again():
    cov = sp.datasets.pitprops().normalised()
    (bound,) = (one for one in sp.METHODS["dspca"](sp.Problem(cov, [4]), Budget()) if isinstance(one, sp.Bound))
    given, A = bound.evidence.data, cov.dense()
    U = (A - np.diag(A.diagonal())).clip(-given["level"], given["level"])
    U[np.ix_(given["variables"], given["variables"])] = given["block"]
    assert np.linalg.eigvalsh(A - U)[-1] + 3 * np.abs(U).max() == pytest.approx(bound.value, rel=1e-9)
