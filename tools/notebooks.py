"""Run notebooks in fresh kernels and store their outputs: `python -m tools.notebooks [NOTEBOOK ...]`."""

import os
import re
import sys
import time
import tomllib
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = ROOT / "nbs" / "guide" / "examples.ipynb"


def parts() -> list[dict]:
    """The table of contents: each part's title, what it is about, its chapters' paths, and if it is an appendix."""
    contents = tomllib.loads((ROOT / "nbs" / "contents.toml").read_text(encoding="utf-8"))["part"]
    return [
        {"appendix": False, **part, "chapters": [ROOT / "nbs" / f"{name}.ipynb" for name in part["chapters"]]}
        for part in contents
    ]


def all_notebooks() -> list[Path]:
    """The index, the chapters in reading order, and the examples of the API reference."""
    return [ROOT / "index.ipynb", *(chapter for part in parts() for chapter in part["chapters"]), EXAMPLES]


def alt_text(source: str) -> str:
    """What a cell says that its figure shows."""
    return " ".join(re.findall(r"^#\| fig-alt: *(.*)", source, flags=re.MULTILINE))


def without_directives(source: str) -> str:
    """A cell's code, as a reader should see it."""
    return re.sub(r"^#\|.*\n?", "", source, flags=re.MULTILINE).strip("\n")


def execute(path: Path, still: bool = True) -> NotebookNode:
    """Run one notebook from top to bottom in a Jupyter kernel of its own. `still` puts pictures for sliders."""
    notebook = nbformat.read(path, as_version=4)
    client = NotebookClient(
        notebook,
        timeout=3600,
        extra_arguments=["--log-level=ERROR", "--HistoryManager.hist_file=:memory:"],
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": str(path.parent)}},
    )
    client.execute(env={**os.environ, "TQDM_DISABLE": "1", "SPCA_NB_STILL": "1" * still, "PYTHONPATH": str(ROOT)})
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
