"""Silencing what Lightning says of every run."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from pytorch_lightning.utilities.warnings import PossibleUserWarning


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """No tips or notices; real warnings stay."""
    with ExitStack() as stack, warnings.catch_warnings():
        for logger in map(logging.getLogger, ("pytorch_lightning", "lightning_fabric")):
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.WARNING)
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", category=FutureWarning, module="pytorch_lightning")
        warnings.filterwarnings("ignore", category=DeprecationWarning)
        yield
