"""Budgets, Ctrl-C and the progress bar."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import spca_nb as sp
from spca_nb import proving
from spca_nb.core.budget import Budget
from spca_nb.testing import awkward_matrices, brackets, true_optima

ENDLESS = """
import signal, numpy as np, spca_nb as sp
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job started in the background ignores Ctrl-C
try:
    sp.solve(np.random.default_rng(0).standard_normal((60, 300)), 25, method="exact")
except KeyboardInterrupt as stop:
    print(stop.result.k, 0 < stop.result.gap < 2)
"""


@pytest.mark.parametrize("pauses", [1, 3, 10, 30])
def test_ctrl_c_at_any_pause_leaves_a_valid_path(pauses, monkeypatch):
    def spend(budget, work=0.0):
        budget.spent += 1
        if budget.spent == pauses:
            raise KeyboardInterrupt

    monkeypatch.setattr(Budget, "spend", spend)
    A = dict(awkward_matrices(12, 0))["indefinite"]
    with pytest.raises(sp.Interrupted) as stop:
        sp.path(A, 12)
    for one, truth in zip(stop.value.result, true_optima(A), strict=True):
        assert brackets(one.variance, truth, one.upper_bound)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_shows_the_gap_and_ctrl_c_keeps_the_answer():
    screen, terminal = os.openpty()
    settings = {**os.environ, "TQDM_NCOLS": "80", "TQDM_NROWS": "24"}
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, stderr=terminal, env=settings
    ) as child:
        os.close(terminal)
        try:
            shown = b""
            while b"k = 25: gap" not in shown and len(shown) < 5000:
                shown += os.read(screen, 200)
            child.send_signal(signal.SIGINT)
            printed = child.communicate(timeout=120)[0]
        finally:
            child.kill()
            os.close(screen)
    assert b"k = 25: gap" in shown and printed.split() == [b"25", b"True"]


def test_short_work_prints_nothing(capfd):
    sp.solve(sp.datasets.pitprops(), 5)  # may have to compile, and say so
    capfd.readouterr()
    sp.solve(sp.datasets.pitprops(), 5)
    assert capfd.readouterr() == ("", "")


def test_a_time_limit_ends_a_search_that_has_no_budget():
    best = sp.solve(np.random.default_rng(0).standard_normal((60, 300)), 25, method="exact", time_limit=0.2)
    assert best.k == 25 and best.variance < best.upper_bound < np.inf


def test_the_default_budget_gives_one_answer_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(proving, "DEFAULT_WORK", 6e8)
    X = np.random.default_rng(0).standard_normal((30, 3500))
    answers = []
    for threads in (1, 2):
        with threadpool_limits(threads):
            answers.append(sp.solve(X, 12))
    one, two = answers
    assert not one.optimal and one.support.tolist() == two.support.tolist()
    assert np.isclose(one.upper_bound, two.upper_bound, rtol=1e-9)


def test_ctrl_c_leaves_valid_bounds_on_an_isometry_constant(monkeypatch):
    F = np.random.default_rng(0).standard_normal((30, 12)) / np.sqrt(30)
    truth, presses = sp.isometry_constant(F, 4), [KeyboardInterrupt]

    def spend(budget, work=0.0):
        if presses:
            raise presses.pop()

    monkeypatch.setattr(Budget, "spend", spend)
    with pytest.raises(sp.Interrupted) as stop:
        sp.isometry_constant(F, 4)
    assert stop.value.result.lower <= truth.upper < stop.value.result.upper
