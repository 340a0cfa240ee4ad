"""Numbers that Python reads otherwise than people do: 4,500 is two, and 100% - 1 a remainder."""

import ast
import re
from collections.abc import Iterator
from itertools import pairwise

_PERCENT = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)(%(?= )| *%(?= *([-+*/),:<>=]|$)))")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}(\.\d*)?")


def percentages(text: str) -> Iterator[tuple[int, str]]:
    """The line of each, and what to say of it."""
    for line, content in enumerate(text.split("\n"), 1):
        for match in _PERCENT.finditer(content.partition("#")[0]):
            meant = f"{float(match[1]) / 100:g}"
            yield line, f"% takes a remainder; if {match[0]} is a percentage, write {meant}"


def split_numbers(text: str, tree: ast.AST) -> Iterator[tuple[int, str]]:
    """The same for numbers with a comma inside. Two arguments, as in max(S - 100,0), are no such
    thing if their function would be left with too few."""
    lines = [line.encode() for line in text.split("\n")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Tuple):
            items, fewest = node.elts, 1
        elif isinstance(node, ast.Call):
            items, fewest = node.args, 1 if getattr(node.func, "id", "") == "pay" else 2
        else:
            continue
        pairs = list(pairwise(items)) if len(items) > fewest else []
        tight = [
            (a, b)
            for a, b in pairs
            if (a.end_lineno, a.end_col_offset) == (b.lineno, b.col_offset - 1)
        ]
        for _, after in tight:
            line, at = lines[after.lineno - 1], after.col_offset
            left = re.search(rb"(?<![\w.])\d+,$", line[:at])
            if left and (right := re.match(rb"\d+(\.\d*)?", line[at:])):
                given = (left[0] + right[0]).decode()
                thousands = _THOUSANDS.fullmatch(given)
                # A decimal comma shows by the spaces after the other commas.
                if thousands or fewest == 1 or len(tight) < len(pairs):
                    meant = given.replace(",", "" if thousands else ".")
                    yield (
                        after.lineno,
                        f"{given} is read as two numbers; if it is one, write {meant}, and if not, "
                        "put a space after its comma",
                    )
