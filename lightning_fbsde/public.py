"""The public names. The package loads them on first use, so that it imports at once."""

from lightning_fbsde.callbacks.checkpoints import LastCheckpoint
from lightning_fbsde.callbacks.figure import ConvergenceFigure
from lightning_fbsde.callbacks.reference_errors import ReferenceErrors
from lightning_fbsde.callbacks.stopping import LossMargin
from lightning_fbsde.callbacks.trajectory import Y0Trajectory
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.contracts.payoffs.asian import BasketAsian
from lightning_fbsde.contracts.payoffs.barrier import KnockIn, KnockOut
from lightning_fbsde.contracts.payoffs.base import Payoff
from lightning_fbsde.contracts.payoffs.lookback import FixedLookback, FloatingLookback
from lightning_fbsde.contracts.payoffs.moving_average import MovingAverage
from lightning_fbsde.contracts.payoffs.notes import Autocallable, ReverseConvertible
from lightning_fbsde.contracts.payoffs.quadratic import SquaredIntegral
from lightning_fbsde.contracts.payoffs.radial import InverseSquaredNorm, LogSquaredNorm
from lightning_fbsde.contracts.payoffs.script import Script
from lightning_fbsde.contracts.payoffs.state import StateValue
from lightning_fbsde.contracts.payoffs.vanilla import Basket, MaxCall, Vanilla
from lightning_fbsde.data import PathDataModule
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.dates.schedule import Schedule
from lightning_fbsde.estimation.diagnostics import UntrustedResult
from lightning_fbsde.estimation.estimate import Bound, Estimate
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.markets.base import Market, Process
from lightning_fbsde.markets.bates import Bates
from lightning_fbsde.markets.black_scholes import BlackScholes
from lightning_fbsde.markets.brownian import BrownianMotion
from lightning_fbsde.markets.controlled import ControlledSDE
from lightning_fbsde.markets.coupled import CoupledSDE
from lightning_fbsde.markets.fractional import FractionalBrownianMotion
from lightning_fbsde.markets.heston import Heston
from lightning_fbsde.markets.jumps import Jumps
from lightning_fbsde.markets.local_volatility import LocalVolatility
from lightning_fbsde.markets.merton import Merton
from lightning_fbsde.markets.rough_bergomi import RoughBergomi
from lightning_fbsde.markets.sde import SDE
from lightning_fbsde.markets.uncertain_volatility import UncertainVolatility
from lightning_fbsde.model.schemes.base import Scheme
from lightning_fbsde.model.settings import ModelSettings
from lightning_fbsde.problems.drivers import (
    AllenCahn,
    CreditRisk,
    Discounting,
    Driver,
    FundingRates,
    QuadraticDriver,
    ZeroDriver,
)
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.references.lookup import reference
from lightning_fbsde.reporting.figures import (
    cash_flow_figure,
    convergence_figure,
    exposure_figure,
    history_figure,
    smile_figure,
    value_figure,
)
from lightning_fbsde.reporting.hedging import HedgedHistory
from lightning_fbsde.reporting.policy import policy_figure
from lightning_fbsde.reporting.risk import vega_figure
from lightning_fbsde.risk.prediction import Prediction
from lightning_fbsde.risk.solution import Solution
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.settings import NonFiniteError, SettingError
from lightning_fbsde.shortcut import solve
from lightning_fbsde.solvers.backward import BackwardSigSolver
from lightning_fbsde.solvers.base import Fit, SigSolver
from lightning_fbsde.solvers.evaluate import evaluate
from lightning_fbsde.solvers.feedback import FeedbackSolver
from lightning_fbsde.solvers.forward import ForwardSigSolver
from lightning_fbsde.solvers.solver import Solver

__all__ = [
    "SDE",
    "AllenCahn",
    "Autocallable",
    "BackwardSigSolver",
    "Basket",
    "BasketAsian",
    "Batch",
    "Bates",
    "BlackScholes",
    "Bound",
    "BrownianMotion",
    "ControlledSDE",
    "ConvergenceFigure",
    "CoupledSDE",
    "CreditRisk",
    "Discounting",
    "Driver",
    "Estimate",
    "Evaluation",
    "FeedbackSolver",
    "Fit",
    "FixedLookback",
    "FloatingLookback",
    "ForwardSigSolver",
    "FractionalBrownianMotion",
    "FundingRates",
    "HedgedHistory",
    "Heston",
    "InverseSquaredNorm",
    "Jumps",
    "KnockIn",
    "KnockOut",
    "LastCheckpoint",
    "LocalVolatility",
    "LogSquaredNorm",
    "LossMargin",
    "Market",
    "MaxCall",
    "Merton",
    "ModelSettings",
    "MovingAverage",
    "NonFiniteError",
    "PathDataModule",
    "Paths",
    "Payoff",
    "Prediction",
    "Problem",
    "Process",
    "QuadraticDriver",
    "ReferenceErrors",
    "ReverseConvertible",
    "RoughBergomi",
    "Schedule",
    "Scheme",
    "Script",
    "SettingError",
    "SigSolver",
    "Solution",
    "Solver",
    "SquaredIntegral",
    "StateValue",
    "TimeGrid",
    "UncertainVolatility",
    "UntrustedResult",
    "Vanilla",
    "Y0Trajectory",
    "ZeroDriver",
    "cash_flow_figure",
    "convergence_figure",
    "evaluate",
    "exposure_figure",
    "history_figure",
    "policy_figure",
    "reference",
    "smile_figure",
    "solve",
    "value_figure",
    "vega_figure",
]
