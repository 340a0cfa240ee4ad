"""Simulated option chains, laid out as those who publish them do. Prices are QuantLib's."""

import csv
import datetime as dt
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import QuantLib as ql

from benchmarks import oracles
from benchmarks.oracles.smiles import SSVI
from lightning_fbsde import LocalVolatility, Problem, Vanilla

TODAY, SPOT, RATE, YIELD = dt.date(2027, 1, 4), 100, 0.03, 0.02
EXPIRIES = (dt.date(2027, 4, 5), dt.date(2027, 7, 5))


class Option(NamedTuple):
    expiry: dt.date
    strike: float
    side: str
    volatility: float
    price: float
    forward: float

    @property
    def bid(self):
        return round(0.99 * self.price, 8)

    @property
    def ask(self):
        return round(1.01 * self.price, 8)

    def occ(self, root="ABC"):
        return f"{root}{self.expiry:%y%m%d}{self.side[0].upper()}{round(1000 * self.strike):08}"

    def dashed(self, root="ABC"):
        day = f"{self.expiry.day}{self.expiry:%b%y}".upper()
        return f"{root}-{day}-{self.strike:g}-{self.side[0].upper()}"


def options(strikes=range(80, 121, 5), expiries=EXPIRIES, spot=SPOT, forward=None):
    """A call and then a put for each strike."""
    for expiry in expiries:
        t = (expiry - TODAY).days / 365
        level = forward(t) if forward else spot * math.exp((RATE - YIELD) * t)
        for strike in strikes:
            volatility = round(math.sqrt(SSVI().variance(np.log(strike / level), t) / t), 4)
            for side, kind in oracles.KINDS.items():
                terms = (strike, level, volatility * t**0.5, math.exp(-RATE * t))
                yield Option(expiry, strike, side, volatility, ql.blackFormula(kind, *terms), level)


def pairs(listed):
    listed = sorted(listed)
    return list(zip(listed[::2], listed[1::2], strict=True))


def write(rows, name="quotes.csv", **dialect):
    with Path(name).open("w", newline="") as file:
        csv.writer(file, **dialect).writerows(rows)
    return name


def cboe(listed, root="ABC"):
    """Its volatilities are on a forward of its own."""
    half = ["Last Sale", "Net", "Bid", "Ask", "Volume", "IV", "Delta", "Gamma", "Open Interest"]

    def cells(o):
        return [o.occ(root), 0, 0, o.bid, o.ask, 3, o.volatility + 0.03, 0.5, 0, 12]

    return [
        [],
        ["Delta Widgets Inc", "Last: 100", "Change:  -3.05"],
        ["Date: January 4, 2027 at 9:05 PM EST", "Bid: 99.9", "Ask: 100.1", "Volume: 1,468,957"],
        ["Expiration Date", "Calls", *half, "Strike", "Puts", *half],
        *(
            [f"{c.expiry:%a %b %d %Y}", *cells(c), f"{c.strike:.2f}", *cells(p)]
            for c, p in pairs(listed)
        ),
    ]


def yahoo(listed):
    header = "contractSymbol lastTradeDate strike lastPrice bid ask percentChange volume"
    return [["", *header.split(), "impliedVolatility", "inTheMoney", "currency"]] + [
        [
            i,
            o.occ(),
            "2026-12-30 15:59:00+00:00",
            o.strike,
            1,
            o.bid,
            o.ask,
            0,
            "",
            1e-5,
            False,
            "USD",
        ]
        for i, o in enumerate(listed)
    ]


def deribit(listed):
    """Its prices are in coin."""
    header = "underlying_index underlying_price mark_iv ask_price bid_price instrument_name"
    return [header.split()] + [
        [
            *(o.dashed().rsplit("-", 2)[0], o.forward, round(100 * o.volatility, 2)),
            *(o.ask / SPOT, o.bid / SPOT, o.dashed()),
        ]
        for o in listed
    ]


def market(rows, dividend=YIELD, spot=SPOT, **terms):
    return LocalVolatility(spot, write(rows), RATE, dividend, **terms)


def fitted(process):
    (fit,) = Problem(process, Vanilla(), maturity=0.25, today=TODAY).process.calibrations()
    return fit
