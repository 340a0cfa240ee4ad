import ast
import graphlib
import re

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "lightning_fbsde"
LAYERS = [
    "cli",
    "public",
    "shortcut",
    "moved",
    "books",
    "launch",
    "callbacks",
    "solvers",
    "data",
    "reporting",
    "feedback",
    "risk",
    "estimation",
    "model",
    "sampling",
    "signatures",
    "references",
    "problems",
    "contracts",
    "markets",
    "parts",
    "dates",
    "kernels",
    "io",
    "settings",
    "tensors",
]


def imported_by(file):
    nodes = list(ast.walk(ast.parse(file.read_text())))
    plain = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return plain | {
        f"{node.module}.{alias.name}"
        for node in nodes
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }


def imports(layer):
    files = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert files
    return set().union(*map(imported_by, files))


def test_no_files_import_each_other_even_for_types():
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts): file
        for file in PACKAGE.rglob("[!_]*.py")
    }
    graph = {
        name: {m for each in imported_by(file) for m in (each, each.rpartition(".")[0])} & {*files}
        for name, file in files.items()
    }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(files)


def test_the_table_is_the_whole_package_and_the_docs_show_it():
    parts = {file.relative_to(PACKAGE).parts[0] for file in PACKAGE.rglob("[!_]*.py")}
    assert {part.removesuffix(".py") for part in parts} == set(LAYERS)
    page = (ROOT / "docs" / "architecture.md").read_text()
    cells = re.findall(r"^\| (`.+?`) \|", page.partition("## ")[0], re.M)
    assert re.findall(r"`(\w+)", " ".join(cells)) == LAYERS


@pytest.mark.parametrize("layer", LAYERS[1:])
def test_imports_point_down(layer):
    above = LAYERS[: LAYERS.index(layer)]
    banned = [f"lightning_fbsde.{name}." for name in above] + ["pytorch_lightning"] * (
        "data" in above
    )
    assert [name for name in imports(layer) if name.startswith(tuple(banned))] == []


@pytest.mark.parametrize("layer", ["solvers", "data", "risk", "estimation", "model", "sampling"])
def test_solving_knows_no_particular_problem_and_no_reference(layer):
    particular = (".references", ".markets.", ".payoffs.")
    found = [name for name in imports(layer) if any(part in name for part in particular)]
    assert [
        name for name in found if not re.search(r"\.(base|feedback|jumps|risk_factors)\.", name)
    ] == []
