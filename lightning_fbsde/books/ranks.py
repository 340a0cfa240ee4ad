"""Sharing out the rows between the processes of torchrun or srun."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from itertools import count
from typing import Any

import torch.distributed as dist
from pytorch_lightning.utilities import rank_zero_only

from lightning_fbsde.launch import cluster, launched
from lightning_fbsde.settings import SettingError

# A rank that is done waits for the slowest trade of any other.
_PATIENCE = timedelta(days=7)
# What tells Lightning that it is one of several processes.
_LAUNCHER_KEYS = ("TORCHELASTIC_", "SLURM_", "RANK", "LOCAL_RANK", "WORLD_SIZE", "GROUP_RANK")


class _OwnStore:
    """A store for one process. torch's own is missing on Windows."""

    def __init__(self) -> None:
        self._values: dict[str, Any] = {}
        self.set, self.get = self._values.__setitem__, self._values.__getitem__

    def add(self, key: str, amount: int) -> int:
        self._values[key] = self._values.get(key, 0) + amount
        return self._values[key]


class Ranks:
    """The processes that price one book; by default, this one alone.

    Attributes:
        local_rank: this one's place on its node, if a launcher started it.
    """

    def __init__(self) -> None:
        self.rank, self.local_rank, self._jobs = 0, None, count()
        self._store: Any = _OwnStore()
        self._group: Any = None
        if not launched() or (env := cluster()) is None:
            return
        self.rank, self.local_rank, size = env.global_rank(), env.local_rank(), env.world_size()
        os.environ.update(MASTER_ADDR=env.main_address, MASTER_PORT=str(env.main_port))
        store, *_ = next(dist.rendezvous("env://", self.rank, size, timeout=_PATIENCE))
        # The store outlives a book, and a restart by torchrun.
        attempt = f"book/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}"
        self._store = dist.PrefixStore(f"{attempt}/{(store.add(attempt, 1) - 1) // size}", store)
        # Unlike a wait on the store, its barrier fails if a rank has died.
        self._group = dist.ProcessGroupGloo(self._store, self.rank, size, _PATIENCE)

    def by_first(self, task: Callable[[], Any]) -> Any:
        """Rank 0 runs it once all are here. All get its plain result, or its `SettingError`."""
        self._meet()
        if self.rank == 0:
            try:
                self._store.set("answer", json.dumps([task(), None]))
            except SettingError as error:
                self._store.set("answer", json.dumps([None, str(error)]))
        self._meet()
        answer, refusal = json.loads(self._store.get("answer"))
        self._meet()  # Under srun, the store ends with rank 0.
        if refusal:
            raise SettingError(refusal)
        return answer

    def map(
        self, task: Callable[[Any], Any], items: Sequence[Any], on_progress: Callable[[int], Any]
    ) -> list[Any]:
        """Each item goes to the first rank that is free. All get every plain result.

        on_progress: is told how many items all ranks have done.
        """
        job = next(self._jobs)
        while (i := self._store.add(f"{job}/taken", 1) - 1) < len(items):
            self._store.set(f"{job}/result/{i}", json.dumps(task(items[i])))
            on_progress(self._store.add(f"{job}/done", 1))
        self._meet()
        on_progress(len(items))
        return [json.loads(self._store.get(f"{job}/result/{i}")) for i in range(len(items))]

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Hide the launcher, so that a Trainer runs and writes as it would with no other rank."""
        hidden = {k: os.environ.pop(k) for k in list(os.environ) if k.startswith(_LAUNCHER_KEYS)}
        state = vars(rank_zero_only)
        rank, state["rank"] = state["rank"], 0
        try:
            yield
        finally:
            os.environ.update(hidden)
            state["rank"] = rank

    def _meet(self) -> None:
        if self._group is not None:
            self._group.barrier().wait()
