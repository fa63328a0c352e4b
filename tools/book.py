"""Build the static site in build/book from the stored notebooks and the docs: `python -m tools.book`."""

import shutil
import sys
from pathlib import Path
from string import ascii_uppercase

import nbformat
from nbformat.v4 import new_markdown_cell
from sphinx.cmd.build import build_main

from tools.api import pictures, reference
from tools.notebooks import ROOT, parts
from tools.page import for_readers

SOURCE, SITE = ROOT / "build" / "book-source", ROOT / "build" / "book"

REFERENCE = ["glossary", "bibliography", "api"]
MANUAL = ["data", "command-line", "files", "certificates", "performance", "papers", "architecture", "contributing"]

SETTINGS = {
    "project": "spca_nb",
    "author": "the spca_nb authors",
    "html_title": "spca_nb",
    "extensions": ["myst_nb", "sphinx-mathjax-offline"],
    "html_theme": "sphinx_book_theme",
    "html_theme_options": {"use_download_button": False, "home_page_in_toc": True, "navbar_persistent": []},
    "html_static_path": ["static"],
    "html_css_files": ["book.css"],
    "html_show_copyright": False,
    "html_copy_source": False,
    "smartquotes": False,
    "nb_execution_mode": "off",
    "myst_enable_extensions": ["dollarmath"],
    "myst_heading_anchors": 3,
}


def contents(entries: list[Path], *options: str) -> str:
    """A list of pages for the sidebar."""
    names = ("/" + page.relative_to(ROOT).with_suffix("").as_posix() for page in entries)
    return "\n".join(["```{toctree}", *options, "", *names, "```\n"])


def appendices() -> dict[Path, str]:
    """A page for each appendix, under which the sidebar folds its notebooks."""
    found = {}
    for letter, part in zip(ascii_uppercase, (part for part in parts() if part["appendix"]), strict=False):
        about = f"These notebooks are the package's source for {part['about']}."
        listed = contents(part["chapters"], ":maxdepth: 1")
        found[ROOT / "appendices" / f"{letter}.md"] = f"# {letter}. {part['title']}\n\n{about}\n\n{listed}"
    return found


def sidebar() -> str:
    """The main line, the pages for looking things up, and the appendices."""
    groups = {part["title"]: part["chapters"] for part in parts() if not part["appendix"]}
    groups["Reference"], groups["Manual"] = ([ROOT / "docs" / name for name in names] for names in (REFERENCE, MANUAL))
    groups["Appendices"] = list(appendices())
    return "\n".join(contents(entries, ":hidden:", f":caption: {title}") for title, entries in groups.items())


def write(page: Path, content: str | bytes) -> None:
    """Put a file among the site's sources, where `page` lies in the project."""
    target = SOURCE / page.relative_to(ROOT)
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(content.encode() if isinstance(content, str) else content)


if __name__ == "__main__":
    for folder in (SOURCE, SITE):
        shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ROOT / "docs", SOURCE / "docs")
    write(ROOT / "static" / "book.css", (ROOT / "tools" / "book.css").read_bytes())
    index = for_readers(ROOT / "index.ipynb", is_appendix=False)
    index.cells.append(new_markdown_cell(sidebar()))
    write(ROOT / "index.ipynb", nbformat.writes(index))
    for part in parts():
        for page in part["chapters"]:
            write(page, nbformat.writes(for_readers(page, part["appendix"])))
    for page, content in {**appendices(), ROOT / "docs" / "api.md": reference()}.items():
        write(page, content)
    for name, picture in pictures().items():
        write(ROOT / "docs" / name, picture)
    (SOURCE / "conf.py").write_text("".join(f"{name} = {value!r}\n" for name, value in SETTINGS.items()))
    # Any warning, such as a broken link, fails the build.
    failed = build_main(["-q", "-W", "--keep-going", str(SOURCE), str(SITE)])
    print(f"The book is in {SITE / 'index.html'}")
    sys.exit(failed)
