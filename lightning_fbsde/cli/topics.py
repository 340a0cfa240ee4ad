"""`--help TOPIC`: the settings of one section, or of one class."""

import re

from jsonargparse import ArgumentParser
from pytorch_lightning import Trainer

import lightning_fbsde
from lightning_fbsde.cli.options import CLASS_SETTINGS, settings_parser
from lightning_fbsde.data import PathDataModule
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.settings import SettingError, did_you_mean
from lightning_fbsde.solvers.backward import BackwardSigSolver


def help_on(topic: str) -> str:
    if topic == "all":
        return settings_parser().format_help()
    topics: dict[str, tuple[type, str]] = {
        "problem": (Problem, "problem"),
        "data": (PathDataModule, "data"),
        "model": (BackwardSigSolver, "model"),
        "evaluation": (Evaluation, "evaluation"),
        "trainer": (Trainer, "trainer"),
    }
    topics |= {cls.__name__: (cls, key) for cls, key in topics.values()}
    for key, kind in CLASS_SETTINGS.items():
        for name in lightning_fbsde.__all__:
            cls = getattr(lightning_fbsde, name)
            if isinstance(cls, type) and issubclass(cls, getattr(lightning_fbsde, kind)):
                topics[name] = (cls, key)
    if topic not in topics:
        hint = did_you_mean(topic, topics) or f". There are all, {', '.join(topics)}"
        raise SettingError(f"--help: there is no topic {topic}{hint}")
    cls, key = topics[topic]
    parser = ArgumentParser(usage=f"lightning-fbsde [--{key}.KEY VALUE ...]", add_help=False)
    linked = {"problem", "evaluation", "seed"} if key in ("data", "model") else set()
    parser.add_class_arguments(cls, key, skip=linked)
    # jsonargparse offers help on the subclasses of any type, such as a date.
    return re.sub(r"^  --\S+\.help .*\n(?: {3,}.*\n)*", "", parser.format_help(), flags=re.M)
