"""Every test against enumeration runs twice: as it is, and with a shortlist forced on even its tiny problems."""

import math
from types import CodeType, FunctionType

import pytest

from spca_nb.exact import shortlist

ENUMERATORS = {"true_optimum", "true_optima", "true_constrained", "brackets", "combinations"}
NO_EXACT_SEARCH = {
    "test_certificates",
    "test_dspca",
    "test_heuristics",
    "test_l0",
    "test_relaxation_bounds",
    "test_tools",
}


def names_used(code, module, seen):
    """The global names in some code, and in the functions of its module that it calls."""
    for name in set(code.co_names) - seen:
        seen.add(name)
        helper = getattr(module, name, None)
        if isinstance(helper, FunctionType) and helper.__module__ == module.__name__:
            names_used(helper.__code__, module, seen)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            names_used(inner, module, seen)
    return seen


def pytest_generate_tests(metafunc):
    enumerates = ENUMERATORS & names_used(metafunc.function.__code__, metafunc.module, set())
    if enumerates and metafunc.module.__name__.rpartition(".")[2] not in NO_EXACT_SEARCH:
        metafunc.parametrize("shortlisted", [False, True], ids=["plain", "shortlisted"], indirect=True)


@pytest.fixture(autouse=True)
def shortlisted(request, monkeypatch):
    if getattr(request, "param", False):
        monkeypatch.setattr(shortlist, "LEAST_PASS", 0)
        monkeypatch.setattr(shortlist, "LEADERS", 1)
        monkeypatch.setattr(shortlist, "SCANNED", 1)
        monkeypatch.setattr(shortlist, "WORTHWHILE", math.inf)
        monkeypatch.setattr(shortlist, "WORTH_RELISTING", math.inf)
