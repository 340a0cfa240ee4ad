"""What a run prints."""

from lightning_fbsde.estimation.summary import lines, rows_of
from lightning_fbsde.reporting.results import Result


def summary(result: Result) -> str:
    """The estimate's own lines, and those of the run."""
    rows = rows_of(result)
    if result["reference"] is not None:
        rows["reference"] = f"{result['reference']:.6g} ({result['reference_source']})"
    if result["relative_error"] is not None:
        rows["reference"] += f", error {result['relative_error']:.3%}"
    rows["time"] = "{train:.0f} s training, {evaluate:.0f} s evaluating".format(**result["seconds"])
    if "runs" in result:
        rows["runs"] = f"{len(result['runs'])}; the errors are from their spread"
    return lines(rows.items())
