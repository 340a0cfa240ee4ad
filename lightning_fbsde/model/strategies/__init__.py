"""Making a contract's decisions along paths: by the learned rule, or with foresight."""

from lightning_fbsde.model.strategies.base import Strategy
from lightning_fbsde.model.strategies.stopping import Stopping
from lightning_fbsde.model.strategies.switching import Switching
from lightning_fbsde.sampling.batch import PathFeatures


def foresight(features: PathFeatures, skip_worthless: bool = True) -> Strategy | None:
    """That of sides who all know the future; None if there is nothing to decide.

    skip_worthless: leave out the options that are known never to be best.
    """
    right = features.problem.exercise
    if not right.early:
        return None
    return (Stopping if right.modes is None else Switching)(features, skip_worthless)
