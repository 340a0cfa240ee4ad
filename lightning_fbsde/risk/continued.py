"""What holding on is worth from one date of a history, by paths that continue it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.dates.curves import forward, integrated
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.markets.base import Past, driven
from lightning_fbsde.model.model import Model
from lightning_fbsde.model.schemes.driver_steps import DriverSteps
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.settlement import paid_by_date, settle
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.sampling.sampler import Sampler, Simulated


class Row(NamedTuple):
    """Attributes:
    held, stderr: (V,) the value of holding on from a fine date.
    holdings, holdings_stderr: (V, assets).
    charge: (V,) f + r y, the rate at which the driver adds more than plain discounting does.
    """

    held: Tensor
    stderr: Tensor
    holdings: Tensor
    charge: Tensor
    holdings_stderr: Tensor

    @classmethod
    def mean(cls, rows: "list[Row]") -> "Row":
        """Of independent ones."""
        each = cls(*map(torch.stack, zip(*rows, strict=True)))
        return cls(*(part.mean(0) for part in each))._replace(
            stderr=each.stderr.norm(dim=0) / len(rows),
            holdings_stderr=each.holdings_stderr.norm(dim=0) / len(rows),
        )


def continued(model: Model, sampler: Sampler, x: Tensor, row: int, pairs: int, seed: int) -> Row:
    problem, grid, process = sampler.problem, sampler.grid, sampler.problem.process
    if row == grid.fine_steps:
        value = settle(problem, Paths(process, grid, x)).terminal[0]
        value = value.repeat(problem.exercise.mode_count)
        none = value.new_zeros(len(value), process.assets)
        return Row(value, 0 * value, none, 0 * value, none)
    step = row // grid.substeps + 1
    end = step * grid.substeps
    # Every row takes the same noise, so that it cancels in the changes of value. A pair differs
    # only in its sign up to the next step date, which isolates Z.
    noise = sampler.noise(pairs, seed, x).paired(row, end)
    dw, uniform, jumps = noise.dw, noise.uniform, noise.jumps(grid)
    window = TimeGrid(grid.maturity, 1, grid.fine_steps - row, tuple(grid.dates[row:].tolist()))
    before, after = (None, None) if jumps is None else (jumps[:1], jumps[:, row:])
    past = Past(grid, window, row, x, dw[:1], before)
    future = driven(process.continued, past, dw[None, :, row:], after)
    paths = torch.cat([x[:, :row].expand(2 * pairs, -1, -1), future], 1)
    batch = sampler.assemble(noise, Simulated(paths.to(dw.dtype), dw, jumps=jumps), known=row)
    inputs = model.inputs(batch.features)
    rule = model.rule(inputs, batch.features)
    discount = discounts(problem, grid, x)
    whole = Paths(process, grid, paths, uniform, known=row, jumps=jumps)
    flows = paid_by_date(problem, whole) * discount[:, None]
    y = model.scheme(inputs, batch).backward(rule)[step] * discount[end] + flows[
        :, row + 1 : end + 1
    ].sum(1)
    up, down = (y / discount[row]).chunk(2)
    shocks = dw[:pairs, row:end].sum(1)
    weights, moves = torch.linalg.solve(shocks.T @ shocks, shocks.T).T, (up - down) / 2
    z = moves.T @ weights
    # The holdings are linear in Z, so each pair's miss shows its part of their error.
    each = torch.cat([z[None], (moves - shocks @ z.T)[..., None] * weights[:, None]])
    units = process.holdings(grid.fine_times(x)[row], x[:, row].expand(len(each), -1), each)
    units = z.new_zeros(2, len(z), process.assets) if units is None else units
    held, stderr = ((up + down) / 2).mean(0), ((up + down) / 2).std(0) / pairs**0.5
    charge = _charge(batch.features, step - 1, held, z)
    held = held + charge * (grid.dates[end] - grid.dates[row])
    return Row(held, stderr, units[0], charge, units[1:].norm(dim=0))


def _charge(features: PathFeatures, step: int, y: Tensor, z: Tensor) -> Tensor:
    """(V,) `Row.charge` within a step, at y (V,) and z (V, noise)."""
    problem, alive, size = features.problem, features.alive, len(features.terminal)
    if problem.discount_rate is not None or (alive is not None and not alive[step + 1].any()):
        return 0 * y
    f = DriverSteps(features).one(step, y.repeat(size, 1), z.repeat(size, 1, 1), end=True)
    return f.mean(0) + forward(problem.accrual_rate, features.grid.times(y)[step]) * y


def discounts(problem: Problem, grid: TimeGrid, like: Tensor) -> Tensor:
    """(F+1,)."""
    return like.new_tensor(np.exp(-integrated(problem.accrual_rate, grid.dates)))
