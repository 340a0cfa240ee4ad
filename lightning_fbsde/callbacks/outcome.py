"""The final estimate, in the logs beside the curves that led to it."""

import io
from collections.abc import Iterable

import numpy as np
from pytorch_lightning.loggers import Logger, TensorBoardLogger

from lightning_fbsde.estimation.estimate import Estimate

_CHARTS = {
    "Y0": {
        "training, validation and the final interval": ["Multiline", ["^y0/[a-z_]+$"]],
        "the final 95% interval": ["Margin", ["y0/final", "y0/final_low", "y0/final_high"]],
    }
}


def log_estimate(loggers: Iterable[Logger], estimate: Estimate, steps: int) -> None:
    """The interval of Y's first value, as level lines over all the steps. TensorBoard also gets the
    summary, and a chart of those lines with the curves."""
    low, high = np.atleast_2d(estimate.ci95)[0]
    ends = {"y0/final": np.ravel(estimate.y0)[0], "y0/final_low": low, "y0/final_high": high}
    for logger in loggers:
        for step in sorted({0, steps}):
            logger.log_metrics({name: float(value) for name, value in ends.items()}, step)
        if isinstance(logger, TensorBoardLogger):
            logger.experiment.add_custom_scalars(_CHARTS)
            logger.experiment.add_text("result", f"```\n{estimate.summary()}\n```", steps)


def log_picture(loggers: Iterable[Logger], name: str, png: bytes, steps: int) -> None:
    from matplotlib.image import imread

    for logger in loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.experiment.add_image(name, imread(io.BytesIO(png)), steps, dataformats="HWC")
