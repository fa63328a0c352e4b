"""Run a notebook's cells in a process of their own, as the tests do.

Starting a Jupyter kernel and importing the scientific libraries takes longer than most notebooks run. So each process
is forked from one that has already loaded them.
"""

import multiprocessing
import os
import sys
import traceback
from multiprocessing.connection import Connection
from pathlib import Path

import matplotlib.pyplot as plt
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

from tools.notebooks import ROOT


def _run(cells: list[str], folder: Path, failures: Connection) -> None:
    os.chdir(folder)
    plt.switch_backend("agg")
    os.environ.update(SPCA_NB_STILL="1", PYTHONPATH=str(ROOT))
    sys.stdout = open(os.devnull, "w", encoding="utf-8")  # noqa: SIM115
    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    for source in cells:
        try:
            shell.run_cell(source).raise_error()
            for number in plt.get_fignums():
                plt.figure(number).canvas.draw()
            plt.close("all")
        except BaseException:
            return failures.send(f"{source}\n\n{traceback.format_exc()}")
    failures.send("")


def first_failure(cells: list[str], folder: Path) -> str:
    """The first cell that fails, with its traceback, or an empty string. Every figure is drawn."""
    forks = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if forks else "spawn")
    context.set_forkserver_preload([__name__, "tools.preloaded"])
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=_run, args=(cells, folder, writer))
    process.start()
    writer.close()
    try:
        return reader.recv()  # raises EOFError if the process died
    finally:
        process.kill()
        process.join()
