import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT

SMALL = "training_steps, substeps, tolerance, max_paths = 20, 2, 0.01, 4000"
NOTEBOOKS = pytest.mark.parametrize("name", ["paper", "note_on_a_smile"])


def read(name):
    return nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)


def figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@NOTEBOOKS
def test_it_runs_and_draws_the_figures_that_it_stores(name):
    notebook = read(name)
    (sizes,) = (cell for cell in notebook.cells if "parameters" in cell.metadata.get("tags", []))
    sizes.source += f"\n{SMALL}"
    NotebookClient(notebook, timeout=200).execute()
    assert figures(notebook) == figures(read(name)) >= 3


@NOTEBOOKS
def test_it_stores_no_warning(name):
    outputs = [output for cell in read(name).cells for output in cell.get("outputs", [])]
    assert outputs and [output for output in outputs if output.get("name") == "stderr"] == []
