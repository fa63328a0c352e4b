"""What the benchmarks share: data, timing, peak memory and the table that they print."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

import spca_nb as sp


class Row(NamedTuple):
    """One measurement. `met` is None where there is no target."""

    case: str
    measured: str
    target: str = ""
    met: bool | None = None


class Data(NamedTuple):
    """The data sets at hand: those in `folder`, if there is one, and the two that install from PyPI."""

    folder: Path | None

    def has(self, name: str) -> bool:
        return name in ("tissue", "nci60") or (self.folder is not None and (self.folder / f"{name}.npz").exists())

    def pick(self, *names: str) -> list[str]:
        """Those of `names` that are at hand, or else NCI60 in their place."""
        return [name for name in names if self.has(name)] or ["nci60"]

    def load(self, name: str) -> Any:
        """The data table, or the matrix where that is all there is."""
        if name in ("tissue", "nci60"):
            return getattr(sp.datasets, name)()[0].to_numpy()
        assert self.folder is not None
        with np.load(self.folder / f"{name}.npz") as arrays:
            if "format" in arrays:
                return scipy.sparse.load_npz(self.folder / f"{name}.npz")
            return arrays["X" if "X" in arrays else "S"].astype(float)


def timed(call: Callable[[], Any], repeats: int = 5, warm: bool = True) -> tuple[float, Any]:
    """The shortest time of several calls, after one to warm up, and the last result."""
    if warm:
        call()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def _call_and_measure(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    result = function(*arguments)
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would report the parent's peak if that were higher
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6, result
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3), result


def peak_memory(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The peak resident MB of a new process that calls a module-level function, and the function's result."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
        return process.submit(_call_and_measure, function, *arguments).result()


def duration(seconds: float) -> str:
    """Three digits and a unit."""
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"
