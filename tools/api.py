"""The book's API reference, as Markdown made from the signatures and docstrings."""

import dataclasses
import inspect
import re
from functools import cached_property
from typing import Any

import spca_nb


def prose(member: Any) -> str:
    """A docstring, with its sections' `name : meaning` lines as lists."""
    text = re.sub(r"^(\w[\w ]*)\n-{3,}$", r"**\1**\n", inspect.getdoc(member) or "", flags=re.MULTILINE)
    return re.sub(r"^([\w*]+(?:, [\w*]+)*) : ", r"- `\1`: ", text, flags=re.MULTILINE)


def call(name: str, member: Any) -> str:
    """How to call something, and the class of its result if that is one of ours."""
    signature = inspect.signature(member)
    plain = [one.replace(annotation=one.empty) for one in signature.parameters.values() if one.name != "self"]
    result = signature.return_annotation
    arrow = f" -> {result.__name__}" if dataclasses.is_dataclass(result) else ""
    return f"```python\n{name}{inspect.Signature(plain)}{arrow}\n```"


def entry(name: str, member: Any) -> str:
    """The section for one function or class."""
    made_for_you = inspect.isclass(member) and (dataclasses.is_dataclass(member) or issubclass(member, BaseException))
    parts = [f"### `{name}`", "" if made_for_you else call(f"sp.{name}", member), prose(member)]
    for field, value in vars(member).items() if inspect.isclass(member) else ():
        if field.startswith("_") or getattr(value, "__module__", "spca_nb").startswith("sklearn"):
            continue
        if isinstance(value, (property, cached_property)):
            parts.append(f"- `{field}`: {prose(value)}")
        elif inspect.isfunction(value) or isinstance(value, classmethod):
            parts += [call(f"{name}.{field}", getattr(member, field)), prose(getattr(member, field))]
    return "\n\n".join(filter(None, parts))


def method_entry(name: str, method: Any) -> str:
    """One of `solve`'s methods, with its options."""
    options = (one for one in inspect.signature(method).parameters.values() if one.kind is one.KEYWORD_ONLY)
    defaults = "".join(f", {one.name}={one.default!r}" for one in options)
    return f"```python\nsp.solve(cov, k, method={name!r}{defaults})\n```\n\n{prose(method)}"


def reference() -> str:
    """Every public name, and every class that a public function returns."""
    public = {name: getattr(spca_nb, name) for name in [*spca_nb.__all__, "SparsePCA"]}
    functions = {name: member for name, member in public.items() if inspect.isfunction(member)}
    results = (inspect.signature(function).return_annotation for function in functions.values())
    classes = {member.__name__: member for member in [*public.values(), *results] if inspect.isclass(member)}
    groups = {
        "Functions": functions,
        "Classes": {name: member for name, member in classes.items() if member.__module__.startswith("spca_nb")},
    }
    for title, module in [("Plots", "plot"), ("Data sets", "datasets")]:
        members = {f"{module}.{name}": getattr(public[module], name) for name in public[module].__all__}
        groups[title] = {name: member for name, member in members.items() if inspect.isfunction(member)}
    pages = ["# API reference", "All of this is reached through `import spca_nb as sp`."]
    for title, members in groups.items():
        pages += [f"## {title}", *(entry(name, members[name]) for name in sorted(members))]
    pages += ["## Methods of `solve` and `path`", *(method_entry(*item) for item in spca_nb.METHODS.items())]
    return "\n\n".join(pages) + "\n"
