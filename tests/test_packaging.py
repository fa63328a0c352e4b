"""Each way of installing gives a package that works outside the checkout, with no development tools."""

import json
import os
import shutil
import subprocess
import sys

import nbformat
import pytest
from uv import find_uv_bin

from tools.notebooks import ROOT

pytestmark = [pytest.mark.packaging, pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX paths")]

CHECK = """
import importlib.resources, importlib.util, spca_nb as sp
assert sp.solve(sp.datasets.pitprops(), 4).optimal
assert "site-packages" in sp.__file__ and (importlib.resources.files(sp) / "py.typed").is_file()
assert not any(importlib.util.find_spec(tool) for tool in ("nbdev", "fastcore", "jupyter_core", "sklearn", "tools"))
"""


def run(*command, cwd, **settings):
    outside = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV")}
    done = subprocess.run(command, cwd=cwd, env={**outside, **settings}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def requirement(route, folder):
    if route == "git":
        copy = shutil.copytree(ROOT / "spca_nb", folder / "repository" / "spca_nb").parent
        for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
            shutil.copy(ROOT / name, copy)
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
        for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Copy"]):
            run("git", *command, cwd=copy)
        return f"git+{copy.as_uri()}"
    run(find_uv_bin(), "build", f"--{route}", "--out-dir", folder / "dist", cwd=ROOT)
    return next((folder / "dist").glob("spca_nb*")).as_uri()


@pytest.mark.parametrize("route", ["wheel", "sdist", "git"])
def test_an_install_runs_the_readme_example_and_the_command(route, tmp_path):
    programs = tmp_path / "venv" / "bin"
    run(find_uv_bin(), "venv", "--python", sys.executable, programs.parent, cwd=tmp_path)
    wanted = f"spca_nb[plot,data] @ {requirement(route, tmp_path)}"
    run(find_uv_bin(), "pip", "install", "--python", programs / "python", wanted, cwd=tmp_path)
    settings = {"MPLBACKEND": "agg", "XDG_CACHE_HOME": str(tmp_path / "cache")}
    if route != "wheel":
        settings["NUMBA_OPT"] = "0"  # compiles sooner, and these routes install the same files
    else:
        # Permissions do not stop root, but a file in the place of the cache folder stops anyone.
        for package in programs.parent.glob("lib/*/site-packages/spca_nb/**/__init__.py"):
            (package.parent / "__pycache__").touch()

    cells = nbformat.read(ROOT / "index.ipynb", as_version=4).cells
    example = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    assert "proved optimal: True" in run(programs / "python", "-c", example + CHECK, cwd=tmp_path, **settings)
    assert (route == "wheel") == any((tmp_path / "cache").rglob("*.nbi"))

    (tmp_path / "table.csv").write_text("a,b,c\n1,2,0\n2,4,1\n3,7,0\n4,8,1\n")
    printed = run(programs / "spca", "table.csv", "-k", "2", "--json", cwd=tmp_path, **settings)
    assert json.loads(printed)["components"][0]["names"] == ["a", "b"]
