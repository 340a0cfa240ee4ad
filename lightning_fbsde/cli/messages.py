"""The parser's nested error reports, as one line that names the setting."""

import re
from collections.abc import Iterable

from jsonargparse import ArgumentParser

import lightning_fbsde
from lightning_fbsde.parts.component import import_class
from lightning_fbsde.settings import NO_SUCH_CONTRACT, did_you_mean
from lightning_fbsde.solvers.keywords import keywords_of

_UNKNOWN = re.compile(
    r"Option '(.+?)' is not accepted|does not accept option '(.+?)'"
    r"|unrecognized arguments: -*([^=\s]+)"
)
_TYPES = {"float": "a number", "int": "a whole number", "bool": "true or false", "str": "text"}


def explain(report: str, parser: ArgumentParser, argv: Iterable[str] = ()) -> str:
    keys = re.findall(r'Parser key "(.+?)"', report) + re.findall(r"Group '(.+?)'", report)
    classes = re.findall(r"class_path '(.+?)'", report)
    setting = ".".join(keys).replace(".init_args", "")

    if name := _unknown_name(report, classes, argv):
        prefix = f"{setting}." if setting else ""
        if not classes:
            return unknown_setting(prefix, name, options_of(parser, prefix))
        name = name.partition(".")[0]  # The rest is a key of its value, such as a date.
        if others := _others_that_take(name, classes[-1]):
            own = classes[-1].rpartition(".")[2]
            return f"{prefix}{name}: {own} has no {name}; it is a setting of {', '.join(others)}"
        return unknown_setting(prefix, name, arguments_of(classes[-1]))
    if missing := re.search(r"arguments are required: (.+)", report):
        return f"{setting} needs {missing[1]}" if setting else f"give --config, or {missing[1]}"
    if wrong := re.search(r"dot import path string: (\S+)|has no attribute '(\w+)'", report):
        name = wrong[1] or wrong[2]
        text = f"{setting}: there is no class {name}{did_you_mean(name, lightning_fbsde.__all__)}"
        if setting == "problem.payoff":
            text += f"{'.' * (text[-1] != '?')} {NO_SUCH_CONTRACT}"
        return text
    if "Not a valid subclass" in report:
        return f"{setting} needs a class_path, and may have init_args"
    if given := re.search(r"(?:Got|Given) value: (.*)", report):
        wanted = dict.fromkeys(_wanted(kind) for kind in re.findall(r"Expected an? (.+)", report))
        if wanted and "Problem with given class_path" not in report.rpartition("Parser key")[2]:
            return f"{setting} must be {' or '.join(wanted)}, got {given[1]}"
    lines = [line.strip(" -") for line in report.splitlines()]
    noise = (
        "Parser key",
        "Does not validate",
        "Subtypes",
        "Errors",
        "Given",
        "Expected a <class 'None",
    )
    text = " ".join(line for line in lines if not line.startswith(noise))
    return f"{setting}: {text}" if setting else text


def _unknown_name(report: str, classes: list[str], argv: Iterable[str]) -> str | None:
    if unknown := _UNKNOWN.search(report):
        return next(filter(None, unknown.groups()))
    if "Key must be a string" not in report or not classes:
        return None
    # The parser took a curve for a section, and names its first time in place of the setting.
    curves = re.findall(r"(\w+)[=:][\s{]*[\d.]+:", " ".join(argv))
    return next((name for name in curves if name not in arguments_of(classes[-1])), None)


def _others_that_take(name: str, class_path: str) -> list[str]:
    """Our classes of the same kind that have this argument, which is then no misspelling."""
    cls, ours = import_class(class_path, object), lightning_fbsde
    kinds = tuple(
        kind for kind in (ours.Process, ours.Payoff, ours.Driver) if issubclass(cls, kind)
    )
    return [
        other
        for other in ours.__all__
        if isinstance(found := getattr(ours, other), type)
        and issubclass(found, kinds)
        and name in arguments_of(f"{ours.__name__}.{other}")
    ]


def unknown_setting(prefix: str, name: str, known: list[str]) -> str:
    head = name.partition(".")[0]
    # A bare word is most likely the end of a setting.
    word = name.strip().lower().replace(" ", "_")
    ends = [each for each in known if "." not in name and each.rpartition(".")[2].startswith(word)]
    ends = [each for each in ends if each.endswith(f".{word}")] or ends * (len(word) > 2)
    hint = f". Did you mean {prefix}{min(ends, key=len)}?" if ends else ""
    hint = hint or did_you_mean(name, known, prefix) or did_you_mean(head, known, prefix)
    if not hint and prefix:
        hint = f". {prefix[:-1]} takes {', '.join(known[:12])}" + ", ..." * (len(known) > 12)
    return f"unknown setting {prefix}{name}{hint}"


def options_of(parser: ArgumentParser, prefix: str = "") -> list[str]:
    names = dict.fromkeys(action.dest for action in parser._actions)
    return [
        n.removeprefix(prefix) for n in names if n.startswith(prefix) and not n.endswith("help")
    ]


def arguments_of(class_path: str) -> list[str]:
    """The keys that a class takes."""
    return keywords_of(import_class(class_path, object)) or ["class_path", "init_args"]


def _wanted(kind: str) -> str:
    kind = kind.partition(". Got")[0]
    if options := re.search(r"Literal\[(.+)\]", kind):
        return "one of " + options[1].replace("'", "")
    name = re.sub(r"<class '|'>|typing\.", "", kind)
    return "null" if name == "NoneType" else _TYPES.get(name, f"a {name}")
