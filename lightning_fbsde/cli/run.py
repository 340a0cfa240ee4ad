"""One command, from parsed settings to the run folder."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback, Trainer, seed_everything
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins.environments import ClusterEnvironment
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from lightning_fbsde.callbacks.checkpoints import LastCheckpoint
from lightning_fbsde.callbacks.dense_start import DenseStart
from lightning_fbsde.callbacks.figure import ConvergenceFigure
from lightning_fbsde.callbacks.outcome import log_estimate, log_picture
from lightning_fbsde.callbacks.price import OnPrice, say_price
from lightning_fbsde.callbacks.progress import Progress
from lightning_fbsde.callbacks.reference_errors import ReferenceErrors
from lightning_fbsde.callbacks.stopping import LossMargin
from lightning_fbsde.callbacks.threads import CoresByPiece
from lightning_fbsde.cli.options import trainer_defaults
from lightning_fbsde.cli.parser import SolverCLI
from lightning_fbsde.cli.results import pooled_result, single_result, write_result
from lightning_fbsde.estimation.estimate import Estimate
from lightning_fbsde.io.files import Location, join, locate, read, write
from lightning_fbsde.io.prices import read_history
from lightning_fbsde.io.run_folder import CHECKPOINT, CONFIG, FIGURE, claim_folder
from lightning_fbsde.io.tables import Reading
from lightning_fbsde.kernels.compiler import kernel_calls
from lightning_fbsde.launch import check_launch, cluster, launched
from lightning_fbsde.reporting.figures import (
    cash_flow_figure,
    exposure_figure,
    history_figure,
    save_figure,
    smile_figure,
)
from lightning_fbsde.reporting.policy import policy_figure
from lightning_fbsde.reporting.results import Result
from lightning_fbsde.reporting.risk import write_risk
from lightning_fbsde.reporting.tables import (
    cash_flow_columns,
    profile_columns,
    write_table,
)
from lightning_fbsde.risk.dated_states import DatedStates, dated_states
from lightning_fbsde.settings import SettingError
from lightning_fbsde.solvers.checkpoint import (
    description,
    is_finished,
    require_same,
)
from lightning_fbsde.solvers.solver import Solver

_INTERVALS = ("val_check_interval", "log_every_n_steps")


class FolderRefused(SettingError):
    """Every rank raises it together."""


class Run:
    """Checks everything that can be checked. Nothing is written until it is called.

    brief: leave out the progress bar, the convergence figure and TensorBoard's log.

    Attributes:
        current: the folder of the seed that is being solved.
        result: that seed's result, as soon as it has a price.
    """

    def __init__(self, cli: SolverCLI, brief: bool = False) -> None:
        self.cli, self.brief = cli, brief
        config = self.config = cli.config
        self.checkpoint = (
            cli.arguments.checkpoint("ckpt_path", config.ckpt_path) if config.ckpt_path else None
        )
        if config.evaluate_only and not (config.ckpt_path or config.weights_from):
            raise SettingError("evaluate_only needs ckpt_path or weights_from")
        if config.history and config.evaluation.points == "auto":
            config.evaluation.points = "random"  # Or training might stop short of a good hedge.
        self._reuse_weights()
        if self.checkpoint is not None:
            if config.runs > 1:
                raise SettingError("ckpt_path resumes one run, so runs must be 1")
            require_same(description(self.checkpoint), cli.model.describe(cli.datamodule))
            if not config.evaluate_only:
                config.seed_everything = description(self.checkpoint)["seed"]
        cli.datamodule.trainer = self._trainer(Path())[0]
        self.world_size = cli.datamodule.trainer.world_size
        check_launch(cli.datamodule.trainer)
        if not cli.datamodule.trainer.limit_test_batches:
            raise SettingError("trainer.limit_test_batches is 0, which leaves no paths to price on")
        cli.model.check(cli.datamodule)

        # Read now, so that a fault in the file costs no training.
        self.history = self._read_history() if config.history else None
        self.history_reading = self.history.reading if self.history else Reading()
        self.current: Location = Path()
        self.result: Result | None = None

    def claim_folder(self) -> Location:
        config = self.config
        resumed = None if config.evaluate_only else config.ckpt_path or None
        # Other ranks write nothing, so they need not know the folder.
        claim, refusal = rank_zero_only(claim_folder, default=Path()), None
        folder: Location = Path()
        try:
            folder = claim(config.output_dir, self.cli.arguments.name, resumed)
        except SettingError as error:
            refusal = str(error)
        if launched():  # They must hear of a refusal, or they would wait for the first.
            strategy = self.cli.datamodule.trainer.strategy  # type: ignore[union-attr]
            strategy.setup_environment()
            refusal = strategy.broadcast(refusal)
        if refusal:
            raise FolderRefused(refusal)
        return folder

    def __call__(self, folder: Location) -> Result:
        config, self.current = self.config, folder
        if config.runs == 1:
            return self._solve()
        _write(join(folder, CONFIG), self.cli.resolved_config())
        seeds = range(config.seed_everything, config.seed_everything + config.runs)
        config.runs, results, estimates = 1, [], []
        for config.seed_everything in seeds:
            self.current = join(folder, f"seed_{config.seed_everything}")
            results.append(self._solve())
            estimates.append(self.cli.model.estimate)
        self._save(folder, result := pooled_result(results, found := list(filter(None, estimates))))
        if found and found[0].greeks:
            rank_zero_only(write_risk)(Estimate.pooled(found), folder, self.cli.model.problem.names)
        return result

    def _solve(self) -> Result:
        cli, folder, saved = self.cli, self.current, self.checkpoint
        seed_everything(self.config.seed_everything, verbose=False)
        cli.instantiate_classes()
        self.result = None
        _write(join(folder, CONFIG), text := cli.resolved_config())
        trainer, figure = self._trainer(folder, text)
        self._reuse_weights()
        source = {"ckpt_path": self.config.ckpt_path, "weights_only": True}

        started, calls = time.perf_counter(), kernel_calls()
        if saved and (self.config.evaluate_only or is_finished(saved, trainer.max_steps)):
            steps = saved["global_step"]
            figure.load_state_dict(saved["callbacks"].get(figure.state_key, figure.state_dict()))
            _copy(self.config.ckpt_path, join(folder, CHECKPOINT))
        elif self.config.evaluate_only:
            steps = 0
        else:
            if saved:
                _copy(self.config.ckpt_path, join(folder, CHECKPOINT))
            trainer.fit(cli.model, cli.datamodule, **source)
            steps, source = trainer.global_step, {}
        trained = time.perf_counter()
        loggers, trainer.loggers = trainer.loggers, []  # The result must not wait for them.

        def save(pending: Sequence[str] = ()) -> Result:
            seconds = {"train": trained - started, "evaluate": time.perf_counter() - trained}
            self.result = single_result(cli.model, steps, seconds, kernel_calls() > calls, pending)
            self._save(folder, self.result)
            return self.result

        def save_price(solver: Solver) -> None:
            save(solver.data.evaluation.risk)
            if not self.brief:
                say_price(solver)

        trainer.callbacks.append(OnPrice(save_price))  # type: ignore[attr-defined]
        trainer.test(cli.model, datamodule=cli.datamodule, verbose=False, **source)
        result = save()
        if self.config.evaluate_only and saved is None and trainer.checkpoint_callback:
            trainer.save_checkpoint(join(folder, CHECKPOINT), weights_only=False)
        if trainer.is_global_zero:
            if not self.brief:
                log_picture(loggers, "convergence", figure.draw(cli.model), steps)
                if cli.model.problem.has_control:
                    png = save_figure(policy_figure(cli.model), join(folder, "policy.png"))
                    log_picture(loggers, "policy", png, steps)
                if cli.model.problem.process.calibrations():
                    save_figure(smile_figure(cli.model.problem), join(folder, "smile.png"))
            assert cli.model.estimate is not None
            log_estimate(loggers, cli.model.estimate, steps)
            for logger in loggers:
                logger.finalize("success")
            self._write_tables(cli.model.to(trainer.strategy.root_device), folder)
        return result

    def _save(self, folder: Location, result: Result) -> None:
        result["warnings"] = [*result["warnings"], *self.history_reading.warnings]
        _write_result(folder, result)

    def _reuse_weights(self) -> None:
        if (path := self.config.weights_from) and self.checkpoint is None:
            self.cli.model.start_from(self.cli.arguments.checkpoint("weights_from", path))
            # The run's own config then repeats and resumes it.
            for name, value in self.cli.model.kept_terms.items():
                self.config.problem.payoff.init_args[name] = value

    def _read_history(self) -> DatedStates:
        config, problem = self.config, self.cli.model.problem
        problem.require_restartable("history")
        given = read_history(
            config.history,
            len(problem.start_state),
            config.history_columns,
            config.history_date_column,
            config.history_day_first,
            config.history_decimal,
        )
        return dated_states(given, problem)

    def _write_tables(self, solver: Solver, folder: Location) -> None:
        def save(name: str, columns: dict[str, Any], draw: Callable[..., Any], of: Any) -> None:
            write_table(join(folder, f"{name}.csv"), columns)  # First, in case the figure fails.
            save_figure(draw(of), join(folder, f"{name}.png"))

        if (estimate := solver.estimate) and estimate.greeks:
            write_risk(estimate, folder, solver.problem.names)
        if estimate and estimate.exposure:
            save("exposure", profile_columns(estimate.exposure), exposure_figure, estimate)
        if estimate and estimate.cash_flows:
            columns = cash_flow_columns(estimate.cash_flows, solver.problem)
            save("cash_flows", columns, cash_flow_figure, estimate)
        if self.history:
            hedged = solver.hedge_along(self.history)
            save("history", hedged.to_dict(), history_figure, hedged)

    def _trainer(
        self, folder: Location, text: str | None = None
    ) -> tuple[Trainer, ConvergenceFigure]:
        """text: the config, for the checkpoint."""
        config, options = self.config, dict(vars(self.cli.config_init.trainer))
        given = options["callbacks"] or []
        callbacks: list[Callback] = list(given) if isinstance(given, list) else [given]
        figure = ConvergenceFigure(join(folder, FIGURE), deferred=True)
        own_errors = any(isinstance(callback, ReferenceErrors) for callback in callbacks)
        callbacks += [figure, *[ReferenceErrors()] * (not own_errors), CoresByPiece()]
        if config.loss_margin is not None:
            callbacks.append(LossMargin(config.loss_margin))
        # A user's own callback may count validations, as EarlyStopping does.
        usual = all(options[key] == trainer_defaults()[key] for key in _INTERVALS)
        if usual and not (given or self.brief):
            callbacks.append(DenseStart())
        if options["enable_checkpointing"] is not False:
            callbacks.append(
                LastCheckpoint(join(folder, CHECKPOINT), config.checkpoint_every, text)
            )
        own_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
        if options["enable_progress_bar"] is not False and not (own_bar or self.brief):
            callbacks.append(Progress())
        logger: Any = options["logger"]
        if logger is None and self.brief:
            logger = False
        if logger is None or logger is True:
            logger = TensorBoardLogger(str(folder), name="", version="", default_hp_metric=False)
        try:
            trainer = self.cli.instantiate_trainer(
                callbacks=callbacks,
                logger=logger,
                plugins=_with_cluster(options["plugins"]),
                enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
                default_root_dir=options["default_root_dir"] or folder,
            )
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise SettingError(f"trainer: {' '.join(str(error).split())}") from error
        return trainer, figure


def _with_cluster(given: Any) -> list[Any] | None:
    plugins = list(given) if isinstance(given, list) else [given] * (given is not None)
    if not any(isinstance(each, ClusterEnvironment) for each in plugins):
        plugins += filter(None, [cluster()])
    return plugins or None


_write, _write_result = rank_zero_only(write), rank_zero_only(write_result)


@rank_zero_only
def _copy(source: str, target: Location) -> None:
    write(target, read(locate(source)))
