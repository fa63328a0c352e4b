"""Bad input gets an error that names the place; odd input gets the right answer."""

import numpy as np
import pandas as pd
import pytest

import spca_nb as sp

X = np.random.default_rng(0).integers(0, 20, (12, 30))
FRAME = pd.DataFrame(X.astype(float), columns=[f"g{j}" for j in range(30)])


def with_cell(value):
    frame = FRAME.astype({"g4": object if isinstance(value, str) else float})
    frame.loc[3, "g4"] = value
    return frame


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (with_cell(np.nan), r"missing value .* row 3, column 4 \('g4'\)"),
        (with_cell(-np.inf), r"infinite value in row 3, column 4 \('g4'\)"),
        (with_cell("n/a"), r"text .* row 3, column 4 \('g4'\): 'n/a'"),
        (X[:1], "at least two"),
        (np.full((5, 3), 0.1), "Every column of X is constant"),
        (X[:, :12], "from_data or Covariance.from_matrix"),
        (X[0], "2-D"),
        (X * 1j, "real numbers"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(ValueError, match=message):
        sp.solve(table, 2)


def test_an_asymmetric_matrix_is_refused_by_place():
    with pytest.raises(ValueError, match="not symmetric: row 0, column 1"):
        sp.Covariance.from_matrix([[1, 0.5], [0.4, 1]])


@pytest.mark.parametrize("k", [0, -1, 31, 2.0, 2.5, "3", None, True])
def test_k_must_be_an_integer_in_range(k):
    with pytest.raises((TypeError, ValueError), match="k must be an integer from 1 to 30"):
        sp.solve(X, k)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sp.solve(X, 2, method="best"), "method must be one of auto"),
        (lambda: sp.solve(X, 2, time_limit=-1), "time_limit"),
        (lambda: sp.path(X, 31), "max_k must be an integer from 1 to 30"),
        (lambda: sp.certify(X, [1, 1]), "more than once"),
        (lambda: sp.certify(FRAME, ["g1", "gene"]), "'gene', but no variable"),
        (lambda: sp.renormalise(X, np.zeros(30)), "not all zero"),
        (lambda: sp.solve(np.eye(3, 2000), 10, "exhaustive"), "2,000 choose 10 .* method='auto'"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_component_in_place_of_a_support_is_told_the_way_out():
    with pytest.raises(TypeError, match=r"not a Component: pass its \.support"):
        sp.certify(X, sp.solve(X, 2))


def test_a_flag_must_be_true_or_false():
    with pytest.raises(TypeError, match="scale must be True or False, not 'no'"):
        sp.Covariance.from_data(X, scale="no")


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("columns", [8, 30], ids=["tall", "wide"])
@pytest.mark.parametrize(
    ("convert", "factor"),
    [
        (lambda X: X.astype(np.uint8), 1),
        (lambda X: X.astype(np.float32), 1),
        (lambda X: X.tolist(), 1),
        (lambda X: np.asfortranarray(X, dtype=float), 1),
        (lambda X: np.repeat(X.astype(float), 2, axis=1)[::-1, ::2], 1),
        (lambda X: read_only(X.astype(float)), 1),
        (lambda X: pd.DataFrame(X).convert_dtypes(), 1),
        (lambda X: X + 1e9, 1),
        (lambda X: X * 1e-100, 1e-200),
        (lambda X: X * 1e100, 1e200),
    ],
    ids=["uint8", "float32", "lists", "fortran", "view", "read-only", "nullable", "mean 1e9", "1e-100", "1e100"],
)
def test_the_form_of_the_data_does_not_matter_and_it_is_not_changed(convert, factor, columns):
    table, expected = convert(X[:, :columns]), sp.solve(np.cov(X[:, :columns], rowvar=False), 4)
    before = np.array(table)
    best = sp.solve(table, 4)
    assert best.optimal and np.isclose(best.variance / factor, expected.variance, rtol=1e-12)
    assert np.allclose(best.loadings, expected.loadings, atol=1e-10)
    assert np.array_equal(before, np.array(table))


def test_a_covariance_does_not_follow_later_changes_to_the_array():
    A, data = np.cov(X, rowvar=False), X.astype(float)
    covariances = [sp.Covariance.from_matrix(A), sp.Covariance.from_data(data)]
    expected = A.copy()
    A[:] = data[:] = 0
    assert all(np.allclose(cov.dense(), expected) for cov in covariances)


def test_names_stay_text_when_printed():
    best = sp.solve(sp.Covariance.from_matrix(np.ones((2, 2)), names=["<script>", "a\x1b[2Jb"]), 2)
    assert "<script>" not in best._repr_html_() and "&lt;script&gt;" in best._repr_html_()
    assert "\x1b" not in repr(best)
