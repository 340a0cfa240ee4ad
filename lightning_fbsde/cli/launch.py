"""How many processes a launcher has started."""

import os

from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment

from lightning_fbsde.settings import SettingError

# Trainer settings that belong to one machine, and so bind nobody who opens its checkpoint.
MACHINE_KEYS = ("accelerator", "devices", "num_nodes", "strategy", "plugins", "default_root_dir")


def launched() -> dict[str, int]:
    """The trainer's `devices` and `num_nodes` under torchrun or srun; else nothing."""
    env = os.environ
    if "TORCHELASTIC_RUN_ID" in env:
        devices = int(env["LOCAL_WORLD_SIZE"])
        return {"devices": devices, "num_nodes": int(env["WORLD_SIZE"]) // devices}
    if int(env.get("SLURM_STEP_NUM_TASKS", 1)) > 1:
        nodes = int(env.get("SLURM_STEP_NUM_NODES", 1))
        return {"devices": int(env["SLURM_STEP_NUM_TASKS"]) // nodes, "num_nodes": nodes}
    return {}


def check_launch(trainer: Trainer) -> None:
    """Refuse a trainer that would wait for processes that never come, or ignore those that did."""
    started = launched()
    if (
        started
        and trainer.num_devices * trainer.num_nodes != started["devices"] * started["num_nodes"]
    ):
        raise SettingError(
            "trainer.devices and trainer.num_nodes must match the launcher, which started "
            "{devices} process(es) on each of {num_nodes} node(s)".format(**started)
        )
    cluster = getattr(trainer.strategy, "cluster_environment", None)
    alone = isinstance(cluster, LightningEnvironment) and "MASTER_ADDR" not in os.environ
    if trainer.num_nodes > 1 and alone:
        raise SettingError(
            f"trainer.num_nodes is {trainer.num_nodes}, but no launcher started other nodes: set "
            "it to 1, or use torchrun or srun"
        )
