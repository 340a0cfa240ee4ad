"""result.json."""

import json
from collections.abc import Sequence
from importlib.metadata import version

from lightning_fbsde.estimation.estimate import Estimate
from lightning_fbsde.io import files
from lightning_fbsde.io.run_folder import RESULT
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.references.lookup import reference
from lightning_fbsde.reporting.contract import contract
from lightning_fbsde.reporting.results import Result, with_relative_error
from lightning_fbsde.signatures.backend import load_backend
from lightning_fbsde.solvers.solver import Solver

FORMAT = 1
# They have files of their own.
_TABLES = ("exposure", "cash_flows")


def single_result(
    solver: Solver,
    steps: int,
    seconds: dict[str, float],
    kernels: bool,
    pending: Sequence[str] = (),
) -> Result:
    """pending: what is still being worked out."""
    assert solver.estimate is not None
    known = reference(solver.problem, solver.grid)
    device = solver.trainer.strategy.root_device.type
    return with_relative_error(
        {
            **result_of(solver.estimate, solver.problem, solver.data.seed),
            "pending": list(pending),
            "reference": known and known.value,
            "reference_source": known and known.source,
            "steps": steps,
            "seconds": seconds,
            "world_size": solver.trainer.world_size,
            "signature_backend": load_backend(solver.data.sampler.signature.backend, device).NAME,
            "kernels": kernels,
        }
    )


def result_of(estimate: Estimate, problem: Problem, seed: int) -> Result:
    """Every field, as for a price that took no work."""
    return {
        "format": FORMAT,
        **_fields(estimate),
        "pending": [],
        "contract": contract(problem),
        "reference": None,
        "reference_source": None,
        "steps": 0,
        "seconds": {"train": 0.0, "evaluate": 0.0},
        "seed": seed,
        "world_size": 1,
        "signature_backend": None,
        "kernels": False,
        "versions": {n: version(n) for n in ("lightning-fbsde", "torch", "pytorch-lightning")},
        "relative_error": None,
    }


def write_result(folder: files.Location, result: Result) -> None:
    files.write(files.join(folder, RESULT), json.dumps(result, indent=2, allow_nan=False) + "\n")


def pooled_result(results: list[Result], estimates: list[Estimate]) -> Result:
    """That of several seeds."""
    seconds = {key: sum(each["seconds"][key] for each in results) for key in results[0]["seconds"]}
    return with_relative_error(
        {
            **results[0],
            **_fields(Estimate.pooled(estimates)),
            "steps": sum(each["steps"] for each in results),
            "seconds": seconds,
            "runs": [{key: each[key] for key in ("seed", "y0", "stderr")} for each in results],
        }
    )


def _fields(estimate: Estimate) -> Result:
    return {key: value for key, value in estimate.to_dict().items() if key not in _TABLES}
