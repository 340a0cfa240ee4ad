"""The result of a command whose contract expires today. Nothing is trained or sampled."""

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.parser import SolverCLI
from lightning_fbsde.cli.results import result_of, write_result
from lightning_fbsde.estimation.estimate import Estimate
from lightning_fbsde.io import files
from lightning_fbsde.io.run_folder import CONFIG
from lightning_fbsde.problems.expiring import INSTANT, paid_at_once
from lightning_fbsde.reporting.results import Result
from lightning_fbsde.settings import NonFiniteError, SettingError

_REMARK = (
    "the contract expires today, so its price is its payoff, and it has no Greeks or other risk"
)


@dataclass(frozen=True)
class LastDay:
    cli: SolverCLI
    result: Result

    @classmethod
    def of(cls, arguments: Arguments) -> "LastDay":
        argv = [*arguments.argv, f"--problem.maturity={INSTANT:.1e}"]
        # With these two sections stated, no settings of training are chosen.
        try:
            cli = SolverCLI(replace(arguments, argv=argv, sections={"data", "model"}))
        except SettingError as error:
            text = str(error).replace(f"{INSTANT:g} years from today", "which is today")
            raise SettingError(text) from error
        problem = cli.model.problem
        value = paid_at_once(problem, problem.traits.grids)
        if not value.isfinite().all():
            raise NonFiniteError("the payoff at today's prices is not finite")

        def listed(x: Tensor) -> Any:
            return (x if len(x) > 1 else x[0]).tolist()

        zero, z0 = listed(0 * value.abs()), value.new_zeros(len(value), problem.process.noise_size)
        estimate = Estimate(
            y0=listed(value),
            stderr=zero,
            ci95=listed(value[:, None].expand(-1, 2)),
            lower=None,
            upper=None,
            bounds_hold=None,
            z0=listed(z0),
            z0_stderr=None,
            delta=None,
            paths=1,
            stopped_by="tolerance",
            residual_variance=zero,
            payoff_variance=zero,
            trained_y0=None,
            bias=zero,
            warnings=[_REMARK],
        )
        result = result_of(estimate, problem, cli.config.seed_everything)
        result["contract"]["maturity"] = 0.0
        cli.config.problem.maturity = str(problem.today)
        return cls(cli, result)

    def __call__(self, folder: files.Location) -> Result:
        files.write(files.join(folder, CONFIG), self.cli.resolved_config())
        write_result(folder, self.result)
        return self.result
