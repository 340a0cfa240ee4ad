"""Our choice of grid, solver and networks for a problem. It yields to all that a user states."""

from collections.abc import Mapping
from typing import Any

from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.solvers.presets.data import data_section
from lightning_fbsde.solvers.presets.feedback import feedback_sections
from lightning_fbsde.solvers.presets.kind import Kind
from lightning_fbsde.solvers.presets.model import model_section


def presets(
    problem: Problem,
    data: Mapping[str, Any] | None = None,
    model: Mapping[str, Any] | None = None,
    path_values: bool = False,
) -> dict[str, dict[str, Any]]:
    """The `data` and `model` sections of a config, to lay the user's own settings over.

    data, model, path_values: those settings, since some bear on the rest.
    """
    data, model = data or {}, model or {}
    kind = Kind(problem, data, model, path_values)
    if problem.has_feedback:
        return feedback_sections(kind)
    chosen = model_section(kind)
    embedded = chosen["init_args"].get("embedding_size", 0)
    return {"data": data_section(kind, embedded), "model": chosen}
