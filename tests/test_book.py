"""The book keeps its form, and the site shows each kind of cell as it should."""

import ast
import re

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from tools.notebooks import ROOT, all_notebooks, alt_text, execute, parts, without_directives
from tools.page import SCREEN, TAGGED, code_cells, has_figure, link_equations, with_subscripts

CELLS = {path.relative_to(ROOT).as_posix(): nbformat.read(path, 4).cells for path in all_notebooks()}
TEXTS = {name: "\n".join(c.source for c in cells if c.cell_type == "markdown") for name, cells in CELLS.items()}
MAIN_LINE = [path.relative_to(ROOT).as_posix() for part in parts() if not part["appendix"] for path in part["chapters"]]


@pytest.mark.parametrize("name", MAIN_LINE)
def test_a_chapter_asks_a_question_shows_a_picture_and_sums_up(name):
    assert re.match(r"# .+\n\n> .*\?", TEXTS[name]) and any(map(has_figure, CELLS[name]))
    assert re.findall(r"^## (.+)", TEXTS[name], flags=re.MULTILINE)[-1] == "What we have learnt"
    solutions = [cell.source for cell in CELLS[name] if without_directives(cell.source).startswith("# Solution")]
    exercises = re.findall(r"^\*\*\d\.\*\*", TEXTS[name].partition("## Exercise")[2], flags=re.MULTILINE)
    assert len(exercises) == len(solutions) > 0 and all("assert " in solution for solution in solutions)


def test_every_figure_has_alternative_text():
    figures = [(name, alt_text(cell.source)) for name, cells in CELLS.items() for cell in cells if has_figure(cell)]
    assert figures and not [name for name, alt in figures if len(alt.split()) < 8]


def test_cells_fit_a_screen_or_hold_one_definition():
    cells = [(name, cell) for name in CELLS for cell in CELLS[name] if cell.cell_type == "code"]
    long = [(name, cell.source) for name, cell in cells if without_directives(cell.source).count("\n") >= SCREEN]
    assert not [name for name, source in long if len(ast.parse(source).body) > 1]


def test_equations_are_numbered_in_order():
    for name, text in TEXTS.items():
        numbers = [int(number) for _, number in TAGGED.findall(text)]
        assert numbers == list(range(1, text.count(r"\tag") + 1)), name


def test_every_source_that_is_cited_is_in_the_bibliography():
    entries = re.findall(r"^- (.+?) \((\d{4})\)", (ROOT / "docs" / "bibliography.md").read_text("utf-8"), re.MULTILINE)
    listed = {(name, year) for authors, year in entries for name in re.findall(r"\w+", authors)}
    citation = r"\b([A-Z]\w+)(?: et al\.|'s)? (?:\((?=\d{4}\))|(?=\d{4}[),]))((?:19|20)\d\d)"
    cited = {found for text in TEXTS.values() for found in re.findall(citation, text)}
    unlisted = {(author, year) for author, year in cited - listed if author not in ("In", "Excel")}
    assert ("Avidan", "2006") in cited and not unlisted


def test_the_site_links_equations_and_nothing_else():
    text = r"By (1), not (2) or [the prover's (1)](x.ipynb), $f (1)$ and g(1):" + "\n\n$$a = b . \\tag{1}$$"
    link_equations(notebook := new_notebook(cells=[new_markdown_cell(text)]), "page")
    expected = "By {eq}`page-1`, not (2) or [the prover's (1)](x.ipynb), $f (1)$ and g(1):\n\n$$\na = b .\n$$ (page-1)"
    assert notebook.cells[0].source == expected


@pytest.mark.parametrize(
    ("source", "tags"),
    [
        ("#| export\nimport numpy", ["imports", "hide-input"]),
        ("#| export\nx = 1", ["library"]),
        ("# Solution\nassert x", ["solution", "hide-cell"]),
        ("assert x", ["test"]),
        ("assert x\n" * 20, ["test", "hide-input"]),
        ("def plain(): ...\nassert plain()", ["plain"]),
    ],
)
def test_the_site_marks_and_folds_cells(source, tags):
    assert [cell.metadata["tags"] for cell in code_cells(new_code_cell(source), is_appendix=True)] == [tags]


def test_the_site_lowers_the_subscripts_of_a_summary():
    lowered = with_subscripts("> A_ij, v_{k−1}, `a_b`, max_k\nA_ij")
    assert lowered == "> A<sub>ij</sub>, v<sub>k−1</sub>, `a_b`, max_k\nA_ij"


def test_the_site_cuts_a_long_class_and_loses_nothing():
    source = "class Long:" + "\n    @property\n    def method(self):\n        return 1" * 40
    pieces = [cell.source for cell in code_cells(new_code_cell(source), is_appendix=True)]
    assert "\n".join(pieces) == source and all(piece.count("\n") < SCREEN for piece in pieces)


def test_a_slider_redraws_its_picture_in_a_jupyter_kernel(tmp_path):
    code = """
import ipywidgets, matplotlib.pyplot as plt
from tools.play import play
drawn = []
play(lambda k: (drawn.append(k), plt.plot([0, k])), k=(range(1, 5), 2))
widgets = ipywidgets.widgets.widget._instances.values()
(slider,) = (one for one in widgets if isinstance(one, ipywidgets.SelectionSlider))
slider.value = 4
assert (drawn[0], drawn[-1]) == (2, 4)
"""
    nbformat.write(new_notebook(cells=[new_code_cell(code)]), tmp_path / "slider.ipynb")
    (cell,) = execute(tmp_path / "slider.ipynb", still=False).cells
    assert "application/vnd.jupyter.widget-view+json" in cell.outputs[0].data
