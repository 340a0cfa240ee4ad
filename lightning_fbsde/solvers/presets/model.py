"""Our choice of the `model` section, as presets. No two set the same key."""

from typing import Any

from lightning_fbsde.solvers.presets.kind import Kind

Preset = dict[str, Any]

_NARROW, _MEDIUM, _WIDE = (16, 16), (32, 32), (64, 64)
_RANKS = 16
_SOAP_RATE = 0.05
# A strong driver magnifies the jitter of Z, so from this strength the rate falls, up to so far.
_STRONG, _MOST_SLOWED = 8, 12
# So does one that bends much, in an equation.
_BENT, _MOST_SLOWED_BY_BEND = 0.3, 2.5
# A user's network may be deep, and is not scaled as ours are.
_OWN_NETWORK_SHARE = 0.2
# Each continuation is simulated in full, so long ones come in fewer: {most numbers in one: paths}.
_INNER_PATHS, _FEWEST_INNER_PATHS = {30: 16, 250: 8}, 4
_PAPER: Preset = {"optimiser": "adam", "learning_rate": 0.005, "activation": "relu"}


def model_section(kind: Kind) -> dict[str, Any]:
    adapted = kind.paper and kind.problem.driver_form.coupled and not kind.early
    solver = "ForwardSigSolver" if adapted else "BackwardSigSolver"
    if kind.paper:
        settings = _PAPER | ({"embedding": "linear"} if kind.many_noises else {})
    else:
        settings = _optimiser(kind) | _widths(kind) | _martingale(kind) | _inputs(kind)
    return {"class_path": f"lightning_fbsde.{solver}", "init_args": settings}


def _optimiser(kind: Kind) -> Preset:
    form = kind.problem.driver_form
    bent = min(form.bend / _BENT, _MOST_SLOWED_BY_BEND) if kind.equation and not kind.early else 1
    rate = _SOAP_RATE / min(max(form.strength / _STRONG, bent, 1), _MOST_SLOWED)
    if kind.model.get("network") or kind.model.get("value_network"):
        rate = min(rate, _OWN_NETWORK_SHARE * _SOAP_RATE)
    return {"optimiser": "soap", "learning_rate": round(rate, 3)}


def _widths(kind: Kind) -> Preset:
    if kind.stationary:
        hidden, value = _NARROW, _NARROW
    elif kind.early:
        hidden, value = _MEDIUM, _WIDE if kind.ranked else _MEDIUM
    else:
        hidden, value = _MEDIUM, _MEDIUM if kind.equation else _NARROW
    return {"hidden": list(hidden), "value_hidden": list(value)}


def _martingale(kind: Kind) -> Preset:
    problem, process = kind.problem, kind.problem.process
    if (
        kind.discounted
        and not kind.early
        and problem.payoff.jumps_at_barrier
        and process.hedging_assets
    ):
        return {"no_touch": True, "directions": 2}
    if not kind.many_noises:
        return {"directions": min(process.noise_size, 2)}
    # They do nothing for Z, on which a driver's error depends, but in an equation they follow the
    # payoff's gradient, and take most of the noise out of the miss.
    useful = kind.discounted or kind.early or kind.equation
    return {"directions": int(useful and not kind.ranked)}


def _inputs(kind: Kind) -> Preset:
    if kind.stationary:
        return {"stationary": True}
    if kind.ranked:
        return {"ranks": _RANKS} | ({"inner_paths": _inner_paths(kind)} if kind.early else {})
    if kind.equation:
        return {"intrinsic": True} if kind.problem.traits.has_intrinsic else {}
    embeds = kind.several_noises if kind.discounted else kind.many_noises
    return (
        {"embedding": "linear", "embedding_size": 1} if embeds and not kind.problem.region else {}
    )


def _inner_paths(kind: Kind) -> int:
    numbers = kind.problem.process.noise_size * kind.problem.grid(1, 1).substeps
    paths = next((n for most, n in _INNER_PATHS.items() if numbers <= most), _FEWEST_INNER_PATHS)
    return paths if kind.discounted else max(paths // 2, _FEWEST_INNER_PATHS)
