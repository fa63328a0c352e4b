"""Write README.md and its pictures from index.ipynb: `python -m tools.readme`."""

import nbformat
from nbconvert import MarkdownExporter
from traitlets.config import Config

from tools.notebooks import ROOT

HEADER = "<!-- Generated from index.ipynb by `make export`. Edit that notebook. -->\n"


def render() -> tuple[str, dict[str, bytes]]:
    """The README's text, and its pictures by path."""
    config = Config()
    config.NbConvertBase.display_data_priority = ["image/png", "text/markdown", "text/plain"]
    config.ExtractOutputPreprocessor.output_filename_template = "docs/images/readme{extension}"
    text, resources = MarkdownExporter(config=config).from_notebook_node(nbformat.read(ROOT / "index.ipynb", 4))
    lines = [line.rstrip() for line in text.replace("![png]", "![Loadings of the ten genes]").splitlines()]
    kept = [line for line, before in zip(lines, ["", *lines], strict=False) if line or before]
    return HEADER + "\n".join(kept).strip() + "\n", resources["outputs"]


if __name__ == "__main__":
    text, pictures = render()
    (ROOT / "README.md").write_text(text, encoding="utf-8")
    for name, picture in pictures.items():
        (ROOT / name).write_bytes(picture)
