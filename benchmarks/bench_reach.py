"""Proofs at k = 50 and k = 100."""

import csv
from collections.abc import Iterator

import spca_nb as sp
from benchmarks.bench_frontier import attempt, covariance
from benchmarks.harness import Data, Row, duration

# For each time limit and k: the proofs wanted out of twenty, and the widest gap allowed.
TARGETS = {(None, 50): (17, None), (None, 100): (10, 0.05), (60, 50): (18, None), (60, 100): (14, 0.02)}
ROUNDING = 5e-5  # of the reference gaps


def outcome(seconds: float, best: sp.Component) -> str:
    return f"{'proved' if best.optimal else f'gap {100 * best.gap:.2f} %'} in {duration(seconds)}"


def cases(data: Data) -> list[dict[str, str]]:
    """The rows of reach.csv, or else the data sets from PyPI with nothing to compare with."""
    if data.folder is not None and (data.folder / "reach.csv").exists():
        return list(csv.DictReader((data.folder / "reach.csv").read_text().splitlines()))
    return [
        {"data": name, "matrix": matrix, "k": k, "variance": "0", "gap": "inf"}
        for name in ("tissue", "nci60")
        for matrix in ("correlation", "covariance")
        for k in ("50", "100")
    ]


def path_against_solve(data: Data) -> Row:
    cov = covariance(data, "nci60")
    curve = sp.path(cov, 100)
    shortfall = max(1 - curve[k].variance / sp.solve(cov, k).variance for k in (35, 45, 55, 70, 85))
    return Row(
        "nci60, `path` to 100 against `solve` at five sizes", f"at most {shortfall:.3%} below", "0", shortfall < 1e-6
    )


def run(data: Data) -> Iterator[Row]:
    sp.solve(covariance(data, "nci60", "covariance"), 100)  # loads the kernels
    found, worse = {key: [] for key in TARGETS}, 0
    for case in cases(data):
        cov, k = covariance(data, case["data"], case["matrix"]), int(case["k"])
        seconds, best = attempt(cov, k)
        measured, longer = outcome(seconds, best), best
        if not best.optimal:
            seconds, longer = attempt(cov, k, 60)
            measured += f"; with 60 s, {outcome(seconds, longer)}"
        found[None, k].append(best)
        found[60, k].append(longer)
        worse += best.variance < float(case["variance"]) * (1 - 1e-8) or best.gap > float(case["gap"]) + ROUNDING
        yield Row(f"{case['data']}, {case['matrix']}, k = {k}", measured)
    for (limit, k), (proofs, gap) in TARGETS.items():
        results = found[limit, k]
        proved, widest = sum(one.optimal for one in results), max(one.gap for one in results)
        target = f"{proofs} of 20" + (f", no gap above {100 * gap:.0f} %" if gap else "")
        met = proved >= proofs and widest <= (gap or widest) if len(results) == 20 else None
        measured = f"{proved} of {len(results)} proved, widest gap {100 * widest:.2f} %"
        yield Row(f"k = {k}, {'60 s' if limit else 'default budget'}", measured, target, met)
    yield Row("cases with less variance or a wider gap than the reference", str(worse), "0", not worse)
    yield path_against_solve(data)
