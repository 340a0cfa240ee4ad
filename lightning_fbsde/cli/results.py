"""result.json."""

from importlib.metadata import version

from lightning_fbsde.references.lookup import reference
from lightning_fbsde.reporting.contract import contract
from lightning_fbsde.reporting.results import Result, with_relative_error
from lightning_fbsde.signatures.backend import load_backend
from lightning_fbsde.solvers.base import SigSolver

FORMAT = 1
# They have files of their own.
_TABLES = ("exposure", "cash_flows")


def single_result(solver: SigSolver, steps: int, seconds: dict[str, float]) -> Result:
    assert solver.estimate is not None
    known = reference(solver.problem, solver.grid)
    device = solver.trainer.strategy.root_device.type
    return with_relative_error(
        {
            "format": FORMAT,
            **{k: v for k, v in solver.estimate.to_dict().items() if k not in _TABLES},
            "contract": contract(solver.problem),
            "reference": known and known.value,
            "reference_source": known and known.source,
            "steps": steps,
            "seconds": seconds,
            "seed": solver.data.seed,
            "world_size": solver.trainer.world_size,
            "signature_backend": load_backend(solver.data.sampler.signature.backend, device).NAME,
            "versions": {n: version(n) for n in ("lightning-fbsde", "torch", "pytorch-lightning")},
        }
    )
