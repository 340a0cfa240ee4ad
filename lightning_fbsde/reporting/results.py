"""A result as result.json holds it."""

from typing import Any

Result = dict[str, Any]


def with_relative_error(result: Result) -> Result:
    known = result["reference"]
    return {**result, "relative_error": abs(result["y0"] / known - 1) if known else None}
