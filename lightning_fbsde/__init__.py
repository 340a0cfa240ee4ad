"""Path-dependent forward-backward SDEs, solved with signatures on PyTorch Lightning."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_fbsde.public import *  # noqa: F403
    from lightning_fbsde.public import __all__ as __all__


def __getattr__(name: str) -> Any:
    # `from lightning_fbsde import settings` asks here first, and must not load everything.
    if name[0].isupper() or name in ("__all__", "evaluate", "reference", "solve"):
        public = import_module(f"{__name__}.public")
        if name == "__all__" or name in public.__all__:
            return getattr(public, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals(), *__getattr__("__all__")]
