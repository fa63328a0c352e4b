"""Run notebooks in fresh kernels and store their outputs: `python -m tools.notebooks [NOTEBOOK ...]`."""

import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode

ROOT = Path(__file__).resolve().parent.parent


def all_notebooks() -> list[Path]:
    """The index, then the chapters in reading order."""
    chapters = [path for path in (ROOT / "nbs").rglob("*.ipynb") if ".ipynb_checkpoints" not in path.parts]
    return [ROOT / "index.ipynb", *sorted(chapters, key=lambda path: path.name)]


def execute(path: Path) -> NotebookNode:
    """Run one notebook from top to bottom in a kernel of its own."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook,
        timeout=3600,
        extra_arguments=["--log-level=ERROR", "--HistoryManager.hist_file=:memory:"],
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": str(path.parent)}},
    )
    client.execute(env={**os.environ, "TQDM_DISABLE": "1"})
    return notebook


def store(notebook: NotebookNode, path: Path) -> None:
    """Write a notebook without what varies from machine to machine."""
    notebook.metadata = {
        "kernelspec": {"display_name": "python3", "language": "python", "name": "python3"},
        "language_info": {"name": "python", "pygments_lexer": "ipython3"},
    }
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.execution_count = None
            cell.outputs = [out for out in cell.outputs if not out.get("text", "").startswith("spca_nb: compiling")]
            for output in cell.outputs:
                if "execution_count" in output:
                    output.execution_count = None
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or all_notebooks():
        start = time.perf_counter()
        store(execute(path), path)
        print(f"{time.perf_counter() - start:6.1f} s  {path.relative_to(ROOT)}")
