"""Plots draw the numbers of the result, on the axes given, and leave users' text as text."""

import io
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import spca_nb as sp
from spca_nb import plot
from spca_nb.components.decomposition import decompose
from spca_nb.components.frequencies import stability
from spca_nb.components.selection import choose_k

PROPS = sp.datasets.pitprops()
X = np.random.default_rng(0).standard_normal((30, 6))
AWKWARD = [r"$\bad{$", "$ per $100", "_hidden", "two\nlines", "<b>", "x" * 300]


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="png")  # fails if a name was read as a formula


def texts(artists):
    return [artist.get_text() for artist in artists]


def test_loadings_are_named_and_sorted(ax):
    part = sp.solve(PROPS, 10)
    assert plot.plot_loadings(part, ax) is ax
    drawn = dict(zip(texts(ax.get_yticklabels()), (bar.get_width() for bar in ax.patches), strict=True))
    assert drawn == dict(zip(part.names, part.weights, strict=True))
    assert list(drawn.values()) == sorted(part.weights, key=abs, reverse=True)
    assert "proved optimal" in ax.get_title()


def test_too_many_loadings_are_cut_and_it_says_so(ax):
    plot.plot_loadings(sp.solve(np.random.default_rng(0).standard_normal((5, 70)), 70), ax)
    assert len(ax.patches) == 40 and "40 of 70" in ax.get_ylabel()


def test_the_path_marks_what_is_proved_and_shades_the_rest(ax):
    curve = sp.path(PROPS, method="sort")
    assert plot.plot_path(curve, ax) is ax
    marks = {line.get_label(): line.get_xdata().tolist() for line in ax.lines}
    assert marks["proved optimal"] == [part.k for part in curve if part.optimal]
    assert marks["best found"] == [part.k for part in curve if not part.optimal]
    edge = ax.collections[0].get_paths()[0].vertices
    assert np.allclose([edge[edge[:, 0] == part.k, 1].max() for part in curve], curve.upper_bounds)


def test_scores_are_grouped_by_class(ax):
    classes = pd.Series([10, 2, 1] * 10, index=range(100, 130))
    assert plot.plot_scores(pd.DataFrame(X, columns=list("abcdef")), classes, ax) is ax
    assert texts(ax.get_legend().get_texts()) == ["1", "2", "10"] and ax.get_ylabel() == "b"
    assert np.array_equal(ax.collections[2].get_offsets(), X[::3, :2])


def test_one_column_of_scores(ax):
    plot.plot_scores(X[:, 0], ax=ax)
    assert np.array_equal(ax.collections[0].get_offsets(), np.column_stack([X[:, 0], range(30)]))


def test_cumulative_variance_against_cumulative_cardinality(ax):
    parts = decompose(PROPS, [7, 4, 4])
    assert plot.plot_cumulative(parts, ax, label=AWKWARD[0]) is ax
    assert ax.lines[0].get_xdata().tolist() == [0, 7, 11, 15]
    assert np.allclose(np.diff(ax.lines[0].get_ydata()), 100 * parts.explained_variance_ratio)


def test_cross_validation(ax):
    choice = choose_k(X)
    assert plot.plot_cross_validation(choice, ax) is ax
    assert np.array_equal(ax.lines[0].get_ydata(), choice.variances) and ax.lines[1].get_xdata()[0] == choice.k


def test_cross_validation_shows_the_charge(ax):
    choice = choose_k(X, rule="penalised")
    held_out, net, chosen = plot.plot_cross_validation(choice, ax).lines
    assert np.allclose(held_out.get_ydata() - net.get_ydata(), choice.charges) and chosen.get_xdata()[0] == choice.k


def test_stability(ax):
    stable = stability(pd.DataFrame(X, columns=AWKWARD), 3, resamples=8)
    assert plot.plot_stability(stable, ax) is ax
    assert [bar.get_width() for bar in ax.patches] == sorted(100 * stable.frequencies[stable.frequencies > 0])[::-1]


def test_variable_names_stay_text(ax):
    plot.plot_loadings(sp.solve(pd.DataFrame(X, columns=AWKWARD), 6), ax)
    assert {*AWKWARD[:3], r"two\nlines"} < set(texts(ax.get_yticklabels()))


def test_class_names_stay_text(ax):
    plot.plot_scores(pd.DataFrame(X, columns=AWKWARD), AWKWARD * 5, ax)
    assert set(AWKWARD[:3]) < set(texts(ax.get_legend().get_texts()))


def test_without_axes_it_makes_a_figure():
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    first, second = (plot.plot_loadings(sp.solve(PROPS, 3)) for _ in range(2))
    assert first.figure is not second.figure and len(first.patches) == 3
    plt.close("all")


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"spca_nb\[plot\]"):
        plot.plot_loadings(sp.solve(PROPS, 3))


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match=r"component must be a Component.*not Decomposition"):
        plot.plot_loadings(decompose(PROPS, [3, 3]))
    with pytest.raises(ValueError, match="classes must hold 30 labels"):
        plot.plot_scores(X, ["a", "b"])
    with pytest.raises(ValueError, match="Group them"):
        plot.plot_scores(np.ones((50, 2)), range(50))
