import ast
import re

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "lightning_fbsde"
LAYERS = [
    "cli",
    "public",
    "shortcut",
    "callbacks",
    "solvers",
    "data",
    "estimation",
    "model",
    "sampling",
    "signatures",
    "references",
    "problems",
    "files",
    "settings",
    "tensors",
]


def imports(layer):
    files = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert files
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text()))]
    plain = {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    return plain | {
        f"{node.module}.{alias.name}"
        for node in nodes
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }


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


@pytest.mark.parametrize("layer", LAYERS[4:10])
def test_solving_knows_no_particular_problem_and_no_reference(layer):
    particular = (".references", ".processes.", ".payoffs.")
    found = [name for name in imports(layer) if any(part in name for part in particular)]
    assert [name for name in found if ".base." not in name] == []
