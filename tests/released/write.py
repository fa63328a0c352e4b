"""Store what a release wrote and offered. With that release on the path: `python write.py FOLDER`."""

import contextlib
import inspect
import io
import json
import pickle
import re
import sys
from pathlib import Path

import joblib
import numpy as np
import scipy.sparse

import spca_nb as sp
from spca_nb.cli import main


def tables():
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.4, (10, 16)).astype(float)
    return {
        "tall": rng.normal(3, 1, (20, 6)),
        "wide": rng.normal(3, 1, (6, 12)),
        "sparse": scipy.sparse.csr_array(counts),
    }


def objects():
    """One of each class that a user can come to hold."""
    props, X = sp.datasets.pitprops(), tables()["tall"]
    made = {"matrix": props, "chunks": sp.Covariance.from_chunks(np.split(X, 2))}
    for kind, table in tables().items():
        made[kind] = sp.Covariance.from_data(table, scale=True)
        made[f"{kind}, used"] = used = sp.Covariance.from_data(table)
        sp.solve(used, 3, "forward"), sp.dspca(used, 2), used.ceiling, used.names  # these fill its caches
        made[f"{kind} estimator"] = sp.SparsePCA(2, 3, scale=kind == "wide").fit(table)
    results = [
        sp.solve(props, 4),
        sp.path(props, 3),
        sp.decompose(props, [3, 2]),
        sp.solve_penalised(props, 0.4),
        sp.choose_k(X, 3),
        sp.stability(X, 2, resamples=4),
        sp.dspca(props, 4),
        sp.scotlass(props, 1.5),
        sp.l0_relaxation(props, 0.4),
        sp.rank_one_certificate(props, [0, 1]),
        sp.optimality(props, np.eye(13)[0], 2),
        sp.subset_selection(X[:, 1:], X[:, 0], 2),
        sp.isometry_constant(X, 2),
        sp.recovery_condition(X, 1),
        sp.sparse_svd(X, 4, 2),
        sp.Interrupted(sp.solve(props, 2)),
    ]
    made |= {type(result).__name__: result for result in results}
    return made | {"penalised dspca": sp.dspca(props, rho=0.2), "kkt": sp.dspca(props, 3).kkt}


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, None if one.default is one.empty else repr(one.default)] for one in found]


def interface():
    """The parameters of every public function and method, and None for every other public name."""
    names = {name: getattr(sp, name) for name in [*sp.__all__, "SparsePCA"]}
    for module in (sp.plot, sp.datasets):
        names |= {
            f"{module.__name__.removeprefix('spca_nb.')}.{name}": getattr(module, name) for name in module.__all__
        }
    for one in objects().values():
        kind = type(one)
        for name in (name for name in dir(one) if not name.startswith("_")):
            member = getattr(kind, name, None)
            if getattr(member, "__module__", "spca_nb").startswith("spca_nb"):
                names[f"{kind.__name__}.{name}"] = member
    has_parameters = lambda one: inspect.isfunction(one) or inspect.ismethod(one) or inspect.isclass(one)  # noqa: E731
    found = {name: parameters(one) if has_parameters(one) else None for name, one in names.items()}
    for name, method in sp.METHODS.items():
        found[f"method={name}"] = [one for one in parameters(method) if one[1] == "KEYWORD_ONLY"]
    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.suppress(SystemExit):
        main(["--help"])
    return found | dict.fromkeys(sorted(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text.getvalue())))


if __name__ == "__main__":
    folder, made = Path(sys.argv[1]), objects()
    folder.mkdir(exist_ok=True)
    functions = {name: getattr(sp, name) for name in sp.__all__ if inspect.isfunction(getattr(sp, name))}
    scores = {kind: made[f"{kind} estimator"].transform(table) for kind, table in tables().items()}
    matrices = {name: one.dense() for name, one in made.items() if isinstance(one, sp.Covariance)}
    printed = {name: str(one) for name, one in made.items()}
    stored = {"objects": made, "functions": functions, "scores": scores, "matrices": matrices, "printed": printed}
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    joblib.dump(stored, folder / "objects.joblib")
    lines = (f"{json.dumps(name)}: {json.dumps(one)}" for name, one in interface().items())
    (folder / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
