"""Seeded random scripts, and Python itself as their interpreter, one path at a time."""

import math

import numpy as np

TIMES = [0.0, 0.125, 0.25, 0.5, 0.625, 0.875, 1.0]
STATE = {"a": 0.5, "b": -1.25, "k": 2.0, "v": [1.0, 0.75, 1.5]}


def number(draw, names, depth):
    if depth <= 0 or draw.random() < 0.15:
        return draw.choice([*names, "t", "S[0]", "S[-1]", "v[1]", "0", "1", "2", "0.75"])
    x, y, z = (number(draw, names, depth - 1) for _ in range(3))
    test, vector = condition(draw, names, depth - 1), vectors(draw, names)
    return draw.choice(
        [
            *(f"({x} {sign} {y})" for sign in ("+", "-", "*", "+", "-", "and", "or")),
            *(f"{name}({x}, {y})" for name in ("min", "max")),
            *(f"{name}({vector})" for name in ("min", "max", "sum", "mean")),
            f"max({x}, {y}, {z})",
            f"({x} if {test} else {y})",
            f"({test})",
            f"(-{x})",
            f"abs({x})",
            f"exp(min({x}, 2))",
            f"(log({x}) if {x} > 0 else {y})",
            f"({x} / {y} if {y} else 0)",
            f"(S[1] {draw.choice(['//', '%'])} 0.375)",
            f"(abs({x}) ** {draw.choice(['2', '0.5'])})",
            draw.choice([f"sqrt({x})", f"({x} / {y})", f"({x} >= 0 and sqrt({x}))"]),
        ]
    )


def vectors(draw, names):
    return draw.choice(["S", "v", "S / v", f"S * {draw.choice(names)} - v", "abs(S - 1) + v"])


def condition(draw, names, depth):
    x, y = (number(draw, names, depth - 1) for _ in range(2))
    plain = f"{x} {draw.choice(['<', '<=', '>', '>=', '==', '!='])} {y}"
    return draw.choice([plain, plain, f"not {x}", "S[0] > 1", f"0.9 < S[2] <= {y}"])


def block(draw, names, depth):
    lines, names = [], list(names)
    for _ in range(draw.randint(1, 3)):
        kind = draw.choice(["set", "set", "add", "pay", "local", "vector", *["if", "if"] * depth])
        value = number(draw, names, 2)
        if kind == "if":
            heads = ["if", *["elif"] * draw.randint(0, 1), *["else"] * draw.randint(0, 1)]
            for head in heads:
                test = "" if head == "else" else f" {condition(draw, names, 2)}"
                body = block(draw, names, depth - 1) + ["stop()"] * (draw.random() < 0.2)
                lines += [f"{head}{test}:", *(f"    {line}" for line in body)]
        elif kind == "local":
            lines += [f"x = {value}", "pay(x)"]
            names.append("x")
        else:
            target = draw.choice("ab")
            forms = {"set": f"{target} = {value}", "add": f"{target} += {value}"}
            lines.append({**forms, "pay": f"pay({value})", "vector": "v = (v + S) / 2"}[kind])
    return lines


def script(draw):
    """The arguments of a `Script` on three assets."""
    events = [
        {"dates": draw.choices(TIMES, k=draw.randint(1, 4)), "do": "\n".join(block(draw, "abk", 2))}
        for _ in range(draw.randint(1, 3))
    ]
    return {"events": events, "state": STATE, "exercise": number(draw, "abk", 2)}


class Stopped(Exception):
    pass


def interpreted(terms, prices):
    """What each of `TIMES` pays, given the prices on those. None if a line has no value."""
    paid = dict.fromkeys(TIMES, 0.0)

    def pay(amount):
        paid[names["t"]] += float(amount)

    def stop():
        raise Stopped

    def either(function):
        return lambda *given: float(function(given if given[1:] else given[0]))

    class Vector(np.ndarray):
        def __getitem__(self, index):
            return float(np.asarray(self)[index])

    names = {name: np.array(x).view(Vector) if name == "v" else x for name, x in STATE.items()}
    names |= {"pay": pay, "stop": stop, "exp": math.exp, "log": math.log, "sqrt": math.sqrt}
    names |= {f.__name__: either(f) for f in (np.min, np.max, np.sum, np.mean)}
    try:
        for names["t"], spots in zip(TIMES, prices, strict=True):
            names["S"] = np.array(spots).view(Vector)
            for turn in range(4):
                for event in terms["events"]:
                    if event["dates"].count(names["t"]) > turn:
                        exec(event["do"], names)
        pay(eval(terms["exercise"], names))
    except Stopped:
        pass
    except (ValueError, ZeroDivisionError):
        return None
    return list(paid.values())
