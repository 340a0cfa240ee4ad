"""What a signature backend provides, and how one is chosen."""

import importlib
from functools import cache
from typing import Literal, Protocol, cast, get_args

from torch import Tensor

from lightning_fbsde.settings import SettingError, choice

BackendName = Literal["auto", "pysiglib", "signatory", "torch"]

_INSTALL = {
    "pysiglib": "`pip install pysiglib`",
    "signatory": "`make signatory`, or `pip install wheel ninja && pip install "
    "--no-build-isolation --no-deps signatory==1.2.6.1.9.0`",
}


class Backend(Protocol):
    """A module that signs piecewise-linear paths, in the coordinates of `algebra`."""

    NAME: str

    def sign(self, path: Tensor, duration: float | Tensor, depth: int) -> Tensor:
        """(K, B, points, dimension) -> (K, B, size), with time added as in `with_time`."""

    def logarithm(self, signature: Tensor, channels: int, depth: int) -> Tensor:
        """(S, size) -> (S, log size)."""


@cache
def load_backend(name: BackendName, device_type: str) -> Backend:
    """The named backend. `auto` is pysiglib on a CPU where it is installed, and else torch."""
    choice("data.signature_backend", name, get_args(BackendName))
    if name == "auto":
        try:
            return load_backend("pysiglib" if device_type == "cpu" else "torch", device_type)
        except SettingError:
            return load_backend("torch", device_type)
    try:
        return cast(Backend, importlib.import_module(f"{__package__}.{name}_backend"))
    except (ImportError, OSError) as error:
        raise SettingError(
            f"data.signature_backend: {name} cannot be imported ({error}). "
            f"Install it with {_INSTALL[name]}"
        ) from error
