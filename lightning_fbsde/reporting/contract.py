"""What was priced, in plain values and in a few lines."""

from typing import Any

from lightning_fbsde.contracts.exercise import Choices
from lightning_fbsde.contracts.payoffs.notes import Autocallable
from lightning_fbsde.contracts.payoffs.script import Script
from lightning_fbsde.dates.calendar import Calendar
from lightning_fbsde.dates.schedule import Dated
from lightning_fbsde.dates.tenors import Tenor
from lightning_fbsde.estimation.summary import labelled
from lightning_fbsde.parts.component import Component, plain
from lightning_fbsde.problems.problem import Problem

# Arguments that a part spells out or fills in.
_RESOLVED = ("kind", "direction", "monitoring", "initial")
# What is shown of a script: its first events, and the start of each.
_MOST_EVENTS, _WIDEST = 12, 60


def contract(problem: Problem) -> dict[str, Any]:
    """The resolved terms, with every time in years."""
    payoff, terms = type(problem.payoff).__name__, _terms(problem.payoff)
    return {
        "payoff": payoff,
        "kind": terms.get("kind", payoff),
        "terms": terms,
        "today": plain(problem.today),
        "start": plain(problem.start),
        "replayed": problem.replayed,
        "names": list(problem.names) or None,
        "maturity": problem.maturity,
        "day_count": problem.calendar.day_count,
        "holidays": problem.describe()["init_args"]["holidays"],
        "schedules": _made_dates(problem),
        "exercise_dates": problem.exercise.plain(problem.maturity),
        "exercised_by": problem.exercised_by,
        **_choices(problem),
        "assets": len(problem.start_prices)
        if not problem.process.assets
        else problem.process.assets,
        "process": type(problem.process).__name__,
        "market": _terms(problem.process),
        "driver": type(problem.driver).__name__,
        "driver_terms": _terms(problem.driver),
        "remarks": problem.payoff.remarks(problem),
    }


def describe(problem: Problem) -> list[tuple[str, str]]:
    """Labelled lines for a terminal."""
    c = contract(problem)
    when = f"maturity {c['maturity']:.6g} years" + (f" from {c['today']}" if c["today"] else "")
    if c["today"] and (c["holidays"] is not None or c["day_count"] != Calendar.day_count):
        when += f" ({c['day_count']}, holidays: {_short(c['holidays'] or 'none')})"
    if dates := c["exercise_dates"]:
        dates = f"at {_short(dates)}" if isinstance(dates, list) else "at any time"
        when += f"; the {c['exercised_by']} may exercise {dates}"
    elif "choices" not in c:
        when += "; no early exercise"
    size = f"{c['assets']} {'asset' if problem.process.assets else 'component'}"
    named = f" {_short(c['names'])}" if c["names"] else ""
    c["market"].pop("assets", None)
    if fits := problem.process.calibrations():
        sizes = [f"{len(fit.expiry)} at {len(set(fit.expiry))} expiries" for fit in fits]
        c["market"]["quotes"] = sizes if sizes[1:] else sizes[0]
    events = c["terms"].pop("events") if isinstance(problem.payoff, Script) else []
    lines = [
        ("contract", _line(c["payoff"], c["terms"])),
        *(("", _event_line(event)) for event in events[:_MOST_EVENTS]),
        *[("", f"... ({len(events)} events in all)")] * (len(events) > _MOST_EVENTS),
        *labelled("choices", _choice_lines(c)),
        ("dates", when),
        *(("", f"{name}: {_short(made)}") for name, made in c["schedules"].items()),
        *labelled("past", [f"traded on {c['start']}", *c["replayed"]] if c["start"] else []),
        ("market", _line(f"{c['process']}, {size}{'s' * (c['assets'] > 1)}{named}", c["market"])),
        *(row for fit in fits for row in labelled("quotes", fit.reading)),
    ]
    if c["driver"] != "Discounting" or any(c["driver_terms"].values()):
        lines.append(("driver", _line(c["driver"], c["driver_terms"])))
    return lines


def _choices(problem: Problem) -> dict[str, Any]:
    if not isinstance(right := problem.exercise, Choices) or right.modes is None:
        return {}
    variables = list(right.modes.names)
    return {"choices": dict(right.places), "modes": len(right.modes), "mode_variables": variables}


def _choice_lines(terms: dict[str, Any]) -> list[str]:
    lines = [f"{name}: {place}" for name, place in terms.get("choices", {}).items()]
    if variables := terms.get("mode_variables"):
        lines.append(f"{terms['modes']:,} modes, of {', '.join(variables)}")
    return lines


def _made_dates(problem: Problem) -> dict[str, Any]:
    """By setting, the times that rules and tenors made: as dates, if the problem has a today."""
    made: dict[str, Any] = {}
    if Tenor.read(problem.describe()["init_args"]["maturity"]):
        made["problem.maturity"] = plain(problem.calendar.last_day or problem.maturity)
    for schedule in problem.schedules:
        if schedule.made:
            # A user's class need not name its schedules.
            name = schedule.name + f" ({len(made) + 1})" * (schedule.name in made)
            made[name] = plain(schedule.placed)
    return made


def _terms(part: Component) -> dict[str, Any]:
    terms = part.describe()["init_args"]
    for name, given in terms.items():
        held = vars(part).get(name, vars(part).get(f"_{name}"))
        if isinstance(held, list) and not isinstance(given, list) and name != "initial":
            held = held[0] if held else None  # One value was given for all assets.
        dated = any(isinstance(v, Dated) for v in (held if isinstance(held, list) else [held]))
        if dated or (held is not None and (name in _RESOLVED or isinstance(given, dict))):
            terms[name] = plain(held)
    if isinstance(terms.get("trigger"), list) and isinstance(part, Autocallable):
        terms["trigger"] = part.trigger.values.tolist()  # In the order of the dates.
    if isinstance(part, Script):
        terms["events"] = part.events_in_years()
    if isinstance(terms.get("barrier"), list):
        terms.pop("direction", None)
    return terms


def _event_line(event: dict[str, Any]) -> str:
    when = f"at {_short(event.get('dates'))}"
    if event.get("touch"):
        when = f"at a touch of {_short(event['touch'])} in {_short(event['between'])}"
    first, *rest = event["do"].strip().splitlines()
    return f"{when}: {first[:_WIDEST]}" + " ..." * bool(rest or first[_WIDEST:])


def _line(title: str, terms: dict[str, Any]) -> str:
    shown = [f"{name} {_short(value)}" for name, value in terms.items() if value is not None]
    return f"{title}: {', '.join(shown)}" if shown else title


def _short(value: Any) -> str:
    if isinstance(value, dict | list):
        pairs = isinstance(value, dict)
        items = [f"{_short(k)}: {_short(value[k])}" if pairs else _short(k) for k in value]
        if len(items) > 5:
            items = [*items[:2], "...", f"{items[-1]} ({len(items)} in all)"]
        return ("{%s}" if pairs else "[%s]") % ", ".join(items)
    return f"{value:.6g}" if isinstance(value, float) else str(value).strip()
