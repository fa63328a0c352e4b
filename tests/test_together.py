"""Panels and jointly chosen components, against enumeration."""

import itertools
import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import spca_nb as sp
from spca_nb import cli
from spca_nb.components import joint, joint_bounds, panel_bounds, panels
from spca_nb.components.panel_search import PanelSearch
from tools.testing import awkward_data, awkward_matrices, exact_covariance

P = 7


def awkward(seed, p=P):
    yield from ((name, A, A) for name, A in awkward_matrices(p, seed))
    yield from ((name, sp.Covariance.from_data(X), exact_covariance(X)) for name, X in awkward_data(p, seed + 1))


def panel_value(A, support, r):
    return np.linalg.eigvalsh(A[np.ix_(support, support)])[-r:].sum()


def true_panel(A, k, r, include=(), exclude=()):
    allowed = (
        S for S in itertools.combinations(range(len(A)), k) if set(include) <= set(S) and set(exclude).isdisjoint(S)
    )
    return max(panel_value(A, S, r) for S in allowed)


def assert_brackets(parts, A, truth):
    used = np.concatenate([part.support for part in parts])
    slack = 1e-11 * np.abs(A[np.ix_(used, used)]).max()
    assert parts.variance - slack <= truth <= parts.upper_bound + 1e-12 * abs(truth)
    assert abs(np.trace(parts.loadings @ A @ parts.loadings.T) - parts.variance) <= slack
    assert np.abs(parts.loadings @ parts.loadings.T - np.eye(len(parts))).max() < 1e-9


@pytest.mark.parametrize(("k", "r"), [(2, 2), (3, 1), (4, 2), (5, 3), (7, 2)])
@pytest.mark.parametrize("asked", [{}, {"include": [5], "exclude": [0]}], ids=["free", "constrained"])
def test_a_panel_agrees_with_enumeration(k, r, asked, monkeypatch):
    monkeypatch.setattr("spca_nb.components.panel_search.RESTARTS", 2)
    k = min(k, P - len(asked.get("exclude", ())))
    for name, cov, A in awkward(k):
        truth = true_panel(A, k, r, **asked)
        for chosen in (sp.panel(cov, k, r, time_limit=0, **asked), sp.panel(cov, k, r, **asked)):
            assert_brackets(chosen, A, truth)
            assert chosen.k == k and (not asked or (5 in chosen.support and 0 not in chosen.support))
        assert chosen.optimal or chosen[0].rounding > 1e-7 * abs(truth) or not truth, name


@pytest.mark.parametrize("core", [4, 400])
@pytest.mark.parametrize("fixed", [[], [3]])
def test_every_bound_on_the_way_holds(core, fixed, monkeypatch):
    monkeypatch.setattr(panel_bounds, "CORE", core)
    for name, cov, A in awkward(core, 9):
        cov = sp.Covariance.from_matrix(A) if cov is A else cov
        search = PanelSearch(cov.normalised(), 4, 2, np.array(fixed, int))
        truth, found = true_panel(A, 4, 2, fixed) / cov.unit + 2 * search.shift, panel_bounds.core_of(search)
        relaxed = itertools.islice(panel_bounds.relaxed_bounds(found, 4, 2, len(fixed)), 25)
        for bound, _ in itertools.chain(relaxed, panel_bounds.tree_bounds(search, found)):
            assert bound >= truth * (1 - 1e-13), name


def test_no_swap_improves_a_panel_of_wide_or_sparse_data(monkeypatch):
    monkeypatch.setattr(panels, "DEFAULT_WORK", 3e8)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((25, 450)) * (rng.random((25, 450)) < 0.2) * rng.lognormal(0, 0.4, 450)
    A, (wide, sparse) = np.cov(X.T), (sp.panel(table, 6, 2) for table in (X, scipy.sparse.csr_array(X)))
    for chosen in (wide, sparse):
        others = np.setdiff1d(range(450), chosen.support)
        swapped = [panel_value(A, [*np.delete(chosen.support, i), j], 2) for i in range(6) for j in others]
        assert max(swapped) <= chosen.variance <= chosen.upper_bound < np.sort(A.diagonal())[-6:].sum()


def test_a_panel_of_one_component_is_the_answer_of_solve():
    chosen, best = sp.panel(sp.datasets.pitprops(), 5, 1), sp.solve(sp.datasets.pitprops(), 5)
    assert (chosen.names, chosen.variance, chosen.upper_bound) == (best.names, best.variance, best.upper_bound)
    assert np.array_equal(pickle.loads(pickle.dumps(chosen)).loadings, [best.loadings])


def true_disjoint(A, sizes):
    """The best total of exactly these sizes, and of any first few."""
    if not sizes:
        return 0.0, 0.0
    totals = []
    for S in itertools.combinations(range(len(A)), sizes[0]):
        rest = np.delete(range(len(A)), S)
        totals.append(panel_value(A, S, 1) + np.array(true_disjoint(A[np.ix_(rest, rest)], sizes[1:])))
    return np.max(totals, axis=0)[0], max(np.max(totals, axis=0)[1], 0.0)


def true_orthogonal_pairs(A):
    """Two components of two variables: they share both, or else they overlap in no nonzero."""
    shared = max(A[i, i] + A[j, j] for i, j in itertools.combinations(range(len(A)), 2))
    return max(shared, true_disjoint(A, [2, 2])[0])


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(joint, "DEFAULT_WORK", 1e8)
    monkeypatch.setattr("spca_nb.components.joint_search.MOST_STARTS", 4)


@pytest.mark.parametrize("enumerated", [True, False])
def test_disjoint_components_agree_with_enumeration(enumerated, brief, monkeypatch):
    monkeypatch.setattr(joint_bounds, "MOST_PARTS", 10_000 * enumerated)
    for name, cov, A in awkward(3):
        parts, apart = (sp.decompose(cov, [3, 2, 1], deflation="disjoint", joint=flag) for flag in (True, False))
        assert parts.variance >= apart.variance - 1e-12 * abs(apart.variance)
        if len(parts):
            assert_brackets(parts, A, true_disjoint(A, [3, 2, 1])[len(parts) < 3])
            assert len({j for part in parts for j in part.support}) == sum([3, 2, 1][: len(parts)])
            assert parts.optimal or not enumerated or len(parts) < 3 or parts[0].rounding > 1e-7 * parts.variance, name


def test_orthogonal_components_agree_with_enumeration(brief):
    for _, cov, A in awkward(4):
        for limit in (0, None):
            parts = sp.decompose(cov, [2, 2], deflation="orthogonal", joint=True, time_limit=limit)
            if len(parts) == 2:
                assert_brackets(parts, A, true_orthogonal_pairs(A))
        if len(parts) == 2:
            simple = min(np.linalg.eigvalsh(A)[-2:].sum(), 2 * true_panel(A, 2, 1))
            assert parts.upper_bound <= simple + 1e-6 * np.abs(A).max()


def test_the_pit_props_pass_the_published_total():
    first, second = (sp.decompose(sp.datasets.pitprops(), [4] * 6, deflation="orthogonal", joint=True) for _ in "12")
    assert first.variance > 0.822 * 13 and np.array_equal(first.loadings, second.loadings)
    assert first.upper_bound == second.upper_bound and (np.count_nonzero(first.loadings, axis=1) <= 4).all()


TABLE = pd.DataFrame(np.random.default_rng(1).standard_normal((30, 8)).cumsum(axis=1), columns=["$a$", *"bcdefgh"])


def test_joint_takes_include_exclude_and_wide_or_sparse_data(brief):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20, 300)) * (rng.random((20, 300)) < 0.2)
    for table in (X, scipy.sparse.csr_array(X)):
        asked = {"include": [7], "exclude": sp.solve(table, 4).support}
        parts, apart = (
            sp.decompose(table, [4, 3], deflation="orthogonal", joint=flag, **asked) for flag in (True, False)
        )
        assert_brackets(parts, np.cov(X.T), parts.variance)
        assert all(7 in part.support for part in parts) and not parts.loadings[:, asked["exclude"]].any()
        assert parts.variance >= apart.variance * (1 - 1e-12) and [part.k for part in parts] == [4, 3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.decompose(TABLE, [2, 2], joint=True), "needs deflation='orthogonal'"),
        (lambda: sp.decompose(TABLE, [2, 2], joint=True, deflation="disjoint", nonnegative=True), "cannot honour"),
        (lambda: sp.decompose(TABLE, [2] * 9, joint=True, deflation="orthogonal"), "room for 8"),
        (lambda: sp.panel(TABLE, 2, 3), "Raise k"),
        (lambda: sp.panel(TABLE, 4, 2, groups=range(8)), "panel cannot honour groups"),
        (lambda: sp.SparsePCA(2, 4, panel=True, joint=True).fit(TABLE), "search of its own"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_ctrl_c_leaves_the_best_set_so_far(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(panels, "core_of", interrupt)
    monkeypatch.setattr(joint, "disjoint_sets", interrupt)
    A = np.cov(TABLE.T)
    for call, truth in [
        (lambda: sp.panel(TABLE, 4, 2), true_panel(A, 4, 2)),
        (lambda: sp.decompose(TABLE, [2, 2], deflation="orthogonal", joint=True), true_orthogonal_pairs(A)),
    ]:
        with pytest.raises(sp.Interrupted) as stop:
            call()
        assert_brackets(stop.value.result, A, truth)


def test_the_estimator_the_command_and_the_pictures_take_them(brief, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("data.csv", index=False)
    for flags, options, parts in [
        ("--panel", {"panel": True}, sp.panel(TABLE, 3, 2, exclude=["h"])),
        (
            "--joint",
            {"joint": True, "deflation": "orthogonal"},
            sp.decompose(TABLE, 3, 2, deflation="orthogonal", joint=True, exclude=["h"]),
        ),
    ]:
        model = sp.SparsePCA(2, 3, exclude=["h"], **options).fit(TABLE)
        assert np.allclose(model.components_, parts.loadings) and (model.optimal_ == parts.optimal).all()
        assert cli.main(f"data.csv -k 3 --components 2 --exclude h --json {flags}".split()) == 0
        total = json.loads(capsys.readouterr().out)["total"]
        assert total["variance"] == pytest.approx(parts.variance) and total["optimal"] == parts.optimal
        assert cli.main(f"data.csv -k 3 --components 2 --plot plot.png {flags}".split()) == 0
        assert "total variance" in capsys.readouterr().out
        used = {name for part in parts for name, weight in zip(part.names, part.weights, strict=True) if weight}
        assert {label.get_text() for label in sp.plot.plot_heat_map(parts).get_yticklabels()} == used
        texts = [text for text in sp.plot.plot_biplot(parts, model.transform(TABLE)).texts if text.get_text()]
        assert {text.get_text() for text in texts} == used and not any(text.get_parse_math() for text in texts)
    plt.close("all")
