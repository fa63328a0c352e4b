"""Let one chapter of the book use the plain functions that another has built."""

import ast
import json
import re
from functools import cache
from pathlib import Path
from typing import Any

from IPython.display import Markdown

GUIDE = Path(__file__).resolve().parent.parent / "nbs" / "guide"


def _is_needed(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.Assign):
        return bool(re.match(r"[A-Z_]{3,} = |[^=]+= borrow\(", ast.unparse(statement)))
    return isinstance(statement, (ast.Import, ast.ImportFrom, ast.FunctionDef, ast.ClassDef))


def _cells(chapter: str) -> list[str]:
    cells = json.loads((GUIDE / f"{chapter}.ipynb").read_text(encoding="utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


@cache
def _definitions(chapter: str) -> dict[str, Any]:
    defined = {"__name__": "__main__"}
    for cell in _cells(chapter):
        statements = list(filter(_is_needed, ast.parse(cell).body))
        exec(compile(ast.Module(statements, []), chapter, "exec"), defined)
    return defined


def listing(chapter: str, *names: str) -> Markdown:
    """The source of these definitions of a chapter, in one piece."""
    sources = {
        getattr(statement, "name", ast.unparse(statement).split()[0]): ast.get_source_segment(cell, statement)
        for cell in _cells(chapter)
        for statement in filter(_is_needed, ast.parse(cell).body)
    }
    return Markdown("```python\n" + "\n\n".join(sources[name] for name in names) + "\n```")


def borrow(chapter: str, *names: str) -> list[Any]:
    """These functions and classes of a chapter. Only its imports, constants and definitions are run."""
    return [_definitions(chapter)[name] for name in names]
