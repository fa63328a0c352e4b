"""Write README.md and its pictures from index.ipynb: `python -m tools.readme`."""

import nbformat
from nbconvert import MarkdownExporter
from traitlets.config import Config

from tools.notebooks import ROOT, alt_text, parts, without_directives

HEADER = "<!-- Generated from index.ipynb by `make export`. Edit that notebook. -->\n"


def reading_order() -> str:
    """The main line, with a link to the first chapter of each part, and one row for all the appendices."""
    first_appendix = next(part for part in parts() if part["appendix"])
    appendices = {**first_appendix, "title": "Appendices", "about": "the package's source, a notebook for each module"}
    rows = (
        f"| [{one['title']}]({one['chapters'][0].relative_to(ROOT).as_posix()}) | {one['about']} |"
        for one in [*(part for part in parts() if not part["appendix"]), appendices]
    )
    return "\n".join(["| part | what it covers |", "|---|---|", *rows])


def index() -> nbformat.NotebookNode:
    """index.ipynb, with today's table of contents in the cell that is tagged for it."""
    notebook = nbformat.read(ROOT / "index.ipynb", 4)
    (cell,) = (cell for cell in notebook.cells if "contents" in cell.metadata.get("tags", ()))
    cell.source = reading_order()
    return notebook


def render() -> tuple[str, dict[str, bytes]]:
    """The README's text, and its pictures by path."""
    config = Config()
    config.NbConvertBase.display_data_priority = ["image/png", "text/markdown", "text/plain"]
    config.ExtractOutputPreprocessor.output_filename_template = "docs/images/readme{extension}"
    notebook = index()
    (example,) = (cell for cell in notebook.cells if cell.cell_type == "code")
    alt, example.source = alt_text(example.source), without_directives(example.source)
    text, resources = MarkdownExporter(config=config).from_notebook_node(notebook)
    lines = [line.rstrip() for line in text.replace("![png]", f"![{alt}]").splitlines()]
    kept = [line for line, before in zip(lines, ["", *lines], strict=False) if line or before]
    return HEADER + "\n".join(kept).strip() + "\n", resources["outputs"]


if __name__ == "__main__":
    nbformat.write(index(), ROOT / "index.ipynb")
    text, pictures = render()
    (ROOT / "README.md").write_text(text, encoding="utf-8")
    for name, picture in pictures.items():
        (ROOT / name).write_bytes(picture)
