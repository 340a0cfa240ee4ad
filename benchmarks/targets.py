"""Targets are checks: a miss is printed and sets the exit code. The docs state only results."""

_missed: list[str] = []


def expect(met: bool, target: str) -> None:
    if not met:
        _missed.append(target)


def exit_code() -> int:
    for target in _missed:
        print("missed:", target)
    return int(bool(_missed))
