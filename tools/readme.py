"""Write README.md and its pictures from index.ipynb: `python -m tools.readme`."""

import nbformat
from nbconvert import MarkdownExporter
from traitlets.config import Config

from tools.notebooks import ROOT, parts

HEADER = "<!-- Generated from index.ipynb by `make export`. Edit that notebook. -->\n"


def reading_order() -> str:
    """The table of contents, with a link to the first chapter of each part."""
    rows = (
        f"| [{one['title']}]({one['chapters'][0].relative_to(ROOT).as_posix()}) | {one['about']} |" for one in parts()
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
    text, resources = MarkdownExporter(config=config).from_notebook_node(index())
    lines = [line.rstrip() for line in text.replace("![png]", "![Loadings of the ten genes]").splitlines()]
    kept = [line for line, before in zip(lines, ["", *lines], strict=False) if line or before]
    return HEADER + "\n".join(kept).strip() + "\n", resources["outputs"]


if __name__ == "__main__":
    nbformat.write(index(), ROOT / "index.ipynb")
    text, pictures = render()
    (ROOT / "README.md").write_text(text, encoding="utf-8")
    for name, picture in pictures.items():
        (ROOT / name).write_bytes(picture)
