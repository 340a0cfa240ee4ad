"""The plain deep BSDE method, as a rival on coupled equations.

Y_0 is a parameter and Z a network. X and Y are stepped forward together, and the loss is the mean
square miss of the terminal value (E, Han and Jentzen). It shares only the problem's own f and g.
"""

import time

import torch
from torch import nn

import lightning_fbsde as fbsde

STEPS, PATHS, WIDTH, RATE = 50, 256, 64, 0.01


def deep_bsde(problem: fbsde.Problem, seconds: float, seed: int = 0) -> float:
    """Its Y_0 after that much training, over which the rate falls to zero."""
    torch.manual_seed(seed)
    process, grid = problem.process, fbsde.TimeGrid(problem.maturity, STEPS, 1)
    start, h = torch.tensor(problem.start_state), problem.maturity / STEPS
    layers = [nn.Linear(len(start) + 1, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH), nn.SiLU()]
    network = nn.Sequential(*layers, nn.Linear(WIDTH, process.noise_size))
    # It starts from what would be paid if X never moved, and learns in units of that.
    paid = problem.payoff.terminal(fbsde.Paths(process, grid, start.expand(1, STEPS + 1, -1)))
    share = nn.Parameter(torch.ones(1))
    optimiser = torch.optim.Adam([share, *network.parameters()], RATE)

    began = time.perf_counter()
    while (left := 1 - (time.perf_counter() - began) / seconds) > 0:
        path, y = [start.expand(PATHS, -1)], (share * paid).expand(PATHS, 1)
        for t in grid.times(start)[:-1]:
            x, dw = path[-1], torch.randn(PATHS, process.noise_size) * h**0.5
            z = network(torch.cat([x - start, t.expand(PATHS, 1)], 1))[:, None]
            path.append(x + process.f(t, x, y, z) * h + process.g(t, x, y) * dw)
            y = y - problem.driver.f(t, x, y, z) * h + (z * dw[:, None]).sum(2)
        terminal = problem.payoff.terminal(fbsde.Paths(process, grid, torch.stack(path, 1)))
        optimiser.zero_grad()
        (y[:, 0] - terminal).square().mean().backward()
        optimiser.param_groups[0]["lr"] = RATE * min(2 * left, 1)
        optimiser.step()
    return float(share.detach() * paid)
