"""Turn a notebook into a page of the site: mark each cell's kind, fold what can wait, and link the equations."""

import ast
import re
from itertools import takewhile
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell

from tools.api import entries_of
from tools.notebooks import ROOT, alt_text, without_directives

SCREEN = 45  # lines of code
SHORT_TEST = 8  # lines; a test this short serves as an example, and stays open
TAGGED = re.compile(r"\$\$((?:(?!\$\$).)*?)\\tag\{(\d+)\}\s*\$\$", re.DOTALL)
# Mathematics, code and links are matched only so that a number inside them is passed over.
REFERENCE = re.compile(r"\$\$.*?\$\$|\$.*?\$|`.*?`|\[[^\]]*\]\(|(?<!\S)\((\d+)\)", re.DOTALL)
SUBSCRIPT = re.compile(r"`.*?`|\$.*?\$|(?<=\b\w)_(\{[^{}]*\}|\([^()]*\)|[A-Za-z0-9]{1,2}(?![A-Za-z0-9_]))")


def has_figure(cell: NotebookNode) -> bool:
    """Whether a stored output of this cell is a picture."""
    return any("image/png" in output.get("data", {}) for output in cell.get("outputs", []))


def kind_of(cell: NotebookNode) -> str:
    """What a code cell is for: imports, solution, library, picture, test, or else plain code that teaches."""
    code = without_directives(cell.source)
    statements = ast.parse(code).body
    if all(isinstance(one, (ast.Import, ast.ImportFrom)) or "load_settings" in ast.dump(one) for one in statements):
        return "imports"
    if code.startswith("# Solution"):
        return "solution"
    if re.search(r"^#\| export", cell.source, flags=re.MULTILINE):
        return "library"
    if has_figure(cell):
        return "picture"
    defines = any(isinstance(one, (ast.FunctionDef, ast.ClassDef)) for one in statements)
    tests = re.search(r"^\s*(assert |with (pytest\.)?raises)", code, flags=re.MULTILINE)
    return "test" if tests and not defines and not cell.outputs else "plain"


def screens(code: str) -> list[str]:
    """Code in pieces that fit a screen where they can, cut between the methods of a class."""
    lines = code.split("\n")
    classes = (one for one in ast.parse(code).body if isinstance(one, ast.ClassDef))
    methods = [one for kind in classes for one in kind.body if isinstance(one, ast.FunctionDef)]
    starts = [min(part.lineno for part in [one, *one.decorator_list]) - 1 for one in methods]
    cuts = [0]
    for start, stop in zip(starts, [*starts[1:], len(lines)], strict=False):
        if stop - cuts[-1] > SCREEN:
            cuts.append(start)
    return ["\n".join(lines[start:stop]).rstrip() for start, stop in zip(cuts, [*cuts[1:], None], strict=True)]


def imports_apart(cell: NotebookNode) -> list[NotebookNode]:
    """A cell that opens with imports as two, so that those can be folded."""
    statements, lines = ast.parse(cell.source).body, cell.source.split("\n")
    imports = list(takewhile(lambda one: isinstance(one, (ast.Import, ast.ImportFrom)), statements))
    if not imports or kind_of(cell) in ("imports", "solution"):
        return [cell]
    directives, end = [line for line in lines if line.startswith("#|")], imports[-1].end_lineno
    rest = new_code_cell("\n".join(directives + lines[end:]), outputs=cell.outputs)
    return [new_code_cell("\n".join(lines[:end])), rest]


def code_cells(cell: NotebookNode, is_appendix: bool) -> list[NotebookNode]:
    """A code cell with the tags that style and fold it. A long class becomes several cells."""
    kind, code = kind_of(cell), without_directives(cell.source)
    long_test = kind == "test" and is_appendix and code.count("\n") >= SHORT_TEST
    folded = kind in ("imports", "solution") or long_test or "#| code-fold: true" in cell.source
    name = kind if kind in ("imports", "solution", "test") else "code"
    options = {"code_prompt_show": f"Show the {name}", "code_prompt_hide": f"Hide the {name}"}
    if has_figure(cell):
        options["image"] = {"alt": alt_text(cell.source)}
    tags = [kind, *["hide-cell" if kind == "solution" else "hide-input"] * folded]
    cells = [new_code_cell(piece, metadata={"tags": tags, "mystnb": options}) for piece in screens(code) if piece]
    if cells:
        cells[-1].outputs = cell.outputs
    return cells


def link_equations(notebook: NotebookNode, name: str) -> None:
    r"""Turn each \tag{n} into a label, and each "(n)" of the text into a link to it."""
    cells = [cell for cell in notebook.cells if cell.cell_type == "markdown"]
    numbers = {number for cell in cells for _, number in TAGGED.findall(cell.source)}
    for cell in cells:
        linked = REFERENCE.sub(lambda at: f"{{eq}}`{name}-{at[1]}`" if at[1] in numbers else at[0], cell.source)
        cell.source = TAGGED.sub(lambda at: f"$$\n{at[1].strip()}\n$$ ({name}-{at[2]})", linked)


def with_subscripts(opening: str) -> str:
    """A notebook's first cell. Its `>` lines are also a docstring, and so write a subscript as A_ij."""

    def lowered(line: re.Match[str]) -> str:
        return SUBSCRIPT.sub(lambda at: f"<sub>{at[1].strip('{}()')}</sub>" if at[1] else at[0], line[0])

    return re.sub(r"^>.*", lowered, opening, flags=re.MULTILINE)


def for_readers(path: Path, is_appendix: bool) -> NotebookNode:
    """The page of a notebook, which ends with links to its entries in the reference."""
    notebook, name = nbformat.read(path, as_version=4), path.relative_to(ROOT).with_suffix("").as_posix()
    link_equations(notebook, name.replace("/", "-"))
    notebook.cells[0].source = with_subscripts(notebook.cells[0].source)
    cells, notebook.cells = notebook.cells, []
    for cell in cells:
        if cell.cell_type != "code":
            notebook.cells.append(cell)
            continue
        for part in [cell] if name == "index" else imports_apart(cell):  # the first example is shown whole
            if notebook.cells and kind_of(part) == "imports" in notebook.cells[-1].metadata.get("tags", ()):
                part.source = f"{notebook.cells.pop().source}\n\n{part.source}"
            notebook.cells += code_cells(part, is_appendix)
    if entries := entries_of(path):
        links = ", ".join(f"{{ref}}`{entry} <{label}>`" for entry, label in entries.items())
        notebook.cells.append(new_markdown_cell(f"```{{seealso}}\nIn the API reference: {links}.\n```"))
    return notebook
