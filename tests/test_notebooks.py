"""The notebooks run, and the package is what they export."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tools.notebooks import ROOT, all_notebooks, execute


@pytest.mark.parametrize("path", all_notebooks(), ids=lambda path: path.stem)
def test_notebook_runs_alone_in_a_fresh_kernel(path):
    execute(path)


def modules(folder):
    found = (path for path in folder.rglob("*.py") if path.name != "_modidx.py")
    return {path.relative_to(folder): path.read_text(encoding="utf-8") for path in found}


def test_export_is_current(tmp_path):
    shutil.copytree(ROOT / "nbs", tmp_path / "nbs")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    subprocess.run([Path(sys.executable).parent / "nbdev-export"], cwd=tmp_path, check=True)
    assert modules(ROOT / "spca_nb") == modules(tmp_path / "spca_nb"), "run `make export`"
