"""The command in a real process, which gets a signal at a chosen step."""

import itertools
import multiprocessing
import os
import sys
from pathlib import Path

from torch.optim.optimizer import register_optimizer_step_post_hook

from lightning_fbsde.cli.main import main


def run_signalled(arguments, number, step):
    """Returns the exit code and stderr."""
    # Forking from a server pays for importing torch once.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["lightning_fbsde.cli.command"])
    process = context.Process(target=_train, args=(arguments, number, step), daemon=True)
    process.start()
    process.join(120)
    return process.exitcode, Path("stderr").read_text()


def _train(arguments, number, step):
    steps = itertools.count(1)

    # The worst moment: the weights have moved, but the schedule and the step count have not.
    def send(*_):
        if next(steps) == step:
            os.kill(os.getpid(), number)

    register_optimizer_step_post_hook(send)
    with open("stderr", "w") as file:
        os.dup2(file.fileno(), 2)
    sys.exit(main(arguments))
