"""Files of option quotes. What is not positively known is refused, with its cause."""

from lightning_fbsde.io.quotes.cells import HIGHEST
from lightning_fbsde.io.quotes.file import FORWARD, MOST_QUOTES, counted, read_quotes

__all__ = ["FORWARD", "HIGHEST", "MOST_QUOTES", "counted", "read_quotes"]
