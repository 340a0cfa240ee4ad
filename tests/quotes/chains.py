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


def cboe_of_2018(listed):
    """Each option is listed again for one exchange, at a wider spread."""
    half = ["Last Sale", "Net", "Bid", "Ask", "Vol", "Open Int"]

    def cells(o, venue):
        letter = chr(ord("A") + o.expiry.month - 1 + 12 * (o.side == "put"))
        name = f"{o.expiry:%y %b} {o.strike:.2f} (ABC{o.expiry:%y%d}{letter}{o.strike}{venue})"
        return [name, 0, 0, o.bid, o.ask * (1.02 if venue else 1), 35, 7]

    rows = [[*cells(c, v), *cells(p, v), ""] for c, p in pairs(listed) for v in ("-E", "")]
    titles = [["ABC (ABC CORP)", 100, "-0.27", ""], ["Jan 04 2027 @ 19:06 ET", "Bid", 99.9]]
    return [*titles, ["Calls", *half, "Puts", *half, ""], *rows]


def data_shop(listed):
    header = "underlying_symbol quote_date root expiration strike option_type close bid_size_1545"
    header += " bid_1545 ask_1545 underlying_bid_1545 implied_volatility_1545 bid_eod ask_eod"
    return [header.split()] + [
        [
            "^SPX",
            TODAY,
            root,
            o.expiry,
            o.strike,
            o.side[0],
            0,
            9,
            1,
            2,
            99,
            0.02,
            o.bid + more,
            o.ask + more,
        ]
        for o in listed
        for root, more in (("SPX", 0.3), ("SPXW", 0))
    ]


def option_metrics(listed):
    header = "secid date exdate cp_flag strike_price best_bid best_offer impl_volatility ticker"
    return [header.split()] + [
        [
            108105,
            f"{TODAY:%Y%m%d}",
            f"{o.expiry:%Y%m%d}",
            o.side[0].upper(),
            1000 * o.strike,
            o.bid,
            o.ask,
            -99.99,
            "ABC",
        ]
        for o in listed
    ]


def options_dx(listed):
    header = "QUOTE_DATE UNDERLYING_LAST EXPIRE_DATE EXPIRE_UNIX DTE C_IV C_SIZE C_BID C_ASK STRIKE"
    header += " P_BID P_ASK P_SIZE P_IV STRIKE_DISTANCE STRIKE_DISTANCE_PCT"
    return [[f" [{name}]" for name in header.split()]] + [
        [
            TODAY,
            100,
            c.expiry,
            1_800_000_000,
            1.0,
            "",
            "7 x 7",
            c.bid,
            c.ask,
            c.strike,
            p.bid,
            p.ask,
            "1 x 2",
            0.3,
            5,
            0.05,
        ]
        for c, p in pairs(listed)
    ]


def barchart(listed):
    header = "Symbol,Price~,Type,Strike,Exp Date,Moneyness,Bid,Mid,Ask,Last,%Chg,IV,Time"
    rows = [
        [
            "ABC",
            100,
            o.side.title(),
            f"{o.strike:,.2f}",
            f"{o.expiry:%Y-%m-%d}",
            "-5.00%",
            o.bid,
            o.price,
            o.ask,
            0,
            "unch",
            "21.00%",
            "N/A",
        ]
        for o in listed
    ]
    return [header.split(","), *rows, ["Downloaded as of 01-04-2027 08:00pm CST"]]


LAYOUTS = (cboe, yahoo, deribit, cboe_of_2018, data_shop, option_metrics, options_dx, barchart)


def market(rows, dividend=YIELD, spot=SPOT, **terms):
    return LocalVolatility(spot, write(rows), RATE, dividend, **terms)


def fitted(process):
    (fit,) = Problem(process, Vanilla(), maturity=0.25, today=TODAY).process.calibrations()
    return fit
