"""Let one chapter of the book use the plain functions that another has built."""

import ast
import json
from functools import cache
from pathlib import Path
from typing import Any

GUIDE = Path(__file__).resolve().parent.parent / "nbs" / "guide"


def _is_needed(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.Assign):
        return ast.unparse(statement.value).startswith("borrow(")
    return isinstance(statement, (ast.Import, ast.ImportFrom, ast.FunctionDef, ast.ClassDef))


@cache
def _definitions(chapter: str) -> dict[str, Any]:
    path, defined = GUIDE / f"{chapter}.ipynb", {"__name__": "__main__"}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            statements = list(filter(_is_needed, ast.parse("".join(cell["source"])).body))
            exec(compile(ast.Module(statements, []), path.name, "exec"), defined)
    return defined


def borrow(chapter: str, *names: str) -> list[Any]:
    """These functions and classes of a chapter. Only its imports and definitions are run."""
    return [_definitions(chapter)[name] for name in names]
