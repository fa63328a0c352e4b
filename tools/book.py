"""Build the static site in build/book from the stored notebooks and the docs: `python -m tools.book`."""

import ast
import re
import shutil
import sys
from pathlib import Path

import nbformat
from nbformat.v4 import new_markdown_cell
from sphinx.cmd.build import build_main

from tools.api import reference
from tools.notebooks import ROOT, all_notebooks, parts

SOURCE, SITE = ROOT / "build" / "book-source", ROOT / "build" / "book"

MANUAL = [
    "api",
    "data",
    "command-line",
    "files",
    "certificates",
    "performance",
    "papers",
    "architecture",
    "contributing",
]

SETTINGS = {
    "project": "spca_nb",
    "author": "the spca_nb authors",
    "html_title": "spca_nb",
    "extensions": ["myst_nb", "sphinx-mathjax-offline"],
    "html_theme": "sphinx_book_theme",
    "html_theme_options": {"use_download_button": False, "home_page_in_toc": True, "navbar_persistent": []},
    "html_static_path": ["static"],
    "html_css_files": ["book.css"],
    "nb_code_prompt_show": "Show the imports",
    "nb_code_prompt_hide": "Hide the imports",
    "html_show_copyright": False,
    "html_copy_source": False,
    "nb_execution_mode": "off",
    "myst_enable_extensions": ["dollarmath"],
    "myst_heading_anchors": 3,
}


def contents(caption: str, pages: list[Path]) -> str:
    """A part of the sidebar."""
    entries = "\n".join(page.relative_to(ROOT).with_suffix("").as_posix() for page in pages)
    return f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def sidebar() -> str:
    """Every page, by part."""
    manual = contents("Manual", [ROOT / "docs" / name for name in MANUAL])
    return "\n".join([*(contents(part["title"], part["chapters"]) for part in parts()), manual])


def only_imports(source: str) -> bool:
    """Whether a cell holds nothing but imports and the loading of the settings."""
    statements = ast.parse(source).body
    return all(isinstance(one, (ast.Import, ast.ImportFrom)) or "load_settings" in ast.dump(one) for one in statements)


def for_readers(path: Path) -> nbformat.NotebookNode:
    """A notebook without its export directives, and with its imports and solutions folded away."""
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.source = re.sub(r"^#\|.*\n?", "", cell.source, flags=re.MULTILINE)
            if only_imports(cell.source):
                cell.metadata["tags"] = ["hide-input"]
            elif cell.source.startswith("# Solution"):
                prompts = {"code_prompt_show": "Show the solution", "code_prompt_hide": "Hide the solution"}
                cell.metadata.update(tags=["hide-cell"], mystnb=prompts)
    notebook.cells = [cell for cell in notebook.cells if cell.source.strip()]
    return notebook


if __name__ == "__main__":
    for folder in (SOURCE, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "docs", SOURCE / "docs")
    (SOURCE / "static").mkdir()
    shutil.copy(ROOT / "tools" / "book.css", SOURCE / "static")
    index, *chapters = (path.relative_to(ROOT) for path in all_notebooks())
    for page in [index, *chapters]:
        notebook = for_readers(ROOT / page)
        if page == index:
            notebook.cells.append(new_markdown_cell(sidebar()))
        (SOURCE / page).parent.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, SOURCE / page)
    (SOURCE / "docs" / "api.md").write_text(reference(), encoding="utf-8")
    (SOURCE / "conf.py").write_text("".join(f"{name} = {value!r}\n" for name, value in SETTINGS.items()))
    # Any warning, such as a broken link, fails the build.
    failed = build_main(["-q", "-W", "--keep-going", str(SOURCE), str(SITE)])
    print(f"The book is in {SITE / 'index.html'}")
    sys.exit(failed)
