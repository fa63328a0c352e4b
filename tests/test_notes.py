"""A result says when one variable or one sample holds most of the variance, and only then."""

import numpy as np
import pandas as pd
import pytest
from test_preparation import STORAGES, small_batches  # noqa: F401

import spca_nb as sp


def noise(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((n, p)) * (rng.random((n, p)) < rng.choice([0.4, 1], p))


def test_every_result_names_the_variable_in_text_and_html():
    frame = pd.DataFrame(noise(50, 6) * [1, 1, 300, 1, 1, 1], columns=["a", "b", "<income>", "d", "e", "f"])
    for table in (frame, frame.cov()):
        for result in (sp.solve(table, 2), sp.path(table, 3), sp.certify(table, [0]), sp.decompose(table, 2, 3)):
            (note,) = result.notes
            assert "'<income>' holds over 99.9 %" in note and "scale=True" in note and note in repr(result)
            assert "&lt;income&gt;&#x27; holds" in result._repr_html_() and "<income>" not in result._repr_html_()
        assert sp.solve(table, 2, scale=True).notes == []


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("shape", [(200, 6), (15, 40)])
@pytest.mark.parametrize("scale", [False, True])
def test_the_sample_is_found_at_its_row_of_the_table(storage, shape, scale):
    X, rng = noise(*shape), np.random.default_rng(1)
    X[11] = 60
    gappy = X.copy()
    gappy[:2, 0] = np.nan
    for table, options in [
        (X, {}),
        (gappy, {"missing": "drop"}),
        (gappy, {"missing": "mean", "weights": np.arange(len(X)) + 0.0}),
        (gappy, {"missing": "drop", "covariates": rng.random(len(X))}),
    ]:
        cov = STORAGES[storage](table, scale=scale, **options)
        squares = cov.preparation.squares(table, options.get("covariates")) * options.get("weights", 1)
        (finding,) = cov.findings
        assert finding[:2] == ("sample", 11) and np.isclose(finding.share, squares[11] / np.nansum(squares))


def test_a_sample_is_named_by_its_label():
    X = noise(20, 30)
    X[0] += 1000
    (note,) = sp.solve(pd.DataFrame(X, index=["Length", *range(19)]), 2).notes
    assert "row 0 ('Length')" in note and "leave it out" in note


def test_what_is_natural_gets_no_note():
    rng = np.random.default_rng(0)
    tables = [rng.standard_normal(shape) for shape in [(3, 5), (4, 40), (5, 3), (6, 4), (30, 2), (30, 4)] * 20]
    tables += [noise(50, 2) * [1, 100], noise(50, 3) * [1, 1, 100], np.pad(noise(50, 2) * [1, 100], [(0, 0), (0, 9)])]
    tables += [noise(5, 20) + 30 * np.eye(5, 1)]
    assert not [table.shape for table in tables if sp.Covariance.from_data(table).findings]
    assert sp.decompose(sp.datasets.pitprops(), 1, 13).notes == []
