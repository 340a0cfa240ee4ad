"""What the words of a header mean. A header counts only if every word in it is understood."""

import re
import unicodedata
from functools import lru_cache

from lightning_fbsde.io.numbers import CURRENCIES
from lightning_fbsde.settings import SettingError

CALL, PUT, PERCENT = "c|call|calls", "p|put|puts", "%|pct|percent|percentage"
BID, ASK, IMPLIED = "bid", "ask|offer", "iv|ivs|ivol|ivm|implied|impl|imp"
UNITS = {
    "days": "day|days|dte|d",
    "weeks": "week|weeks|wk|wks|w",
    "months": "month|months|mo|mos|mth|mths|m",
    "years": "year|years|yr|yrs|y",
}
# These may name the day of the quote as well as its expiry.
_ANY_DATE = "date|dates|time"
_MONEY = f"{CURRENCIES.lower()}|px|price|prices|eod|best|closing|{CALL}|{PUT}"
_FILLERS = "the|of|in|to|option|options|opt|market|mkt|quote|quotes|quoted"
# For each role: the words that name it, and the others that may stand beside them.
_ROLES = {
    "expiry": (
        "exp|exdate|expiry|expiries|expire|expires|expiration|expirations|maturity|maturities|"
        "tenor|tenors|term|terms|dte|ttm|tte|tau|t|day|days|week|weeks|month|months|year|years|"
        f"mths|yrs|laufzeit|verfall|falligkeit|echeance|vencimiento|scadenza|{_ANY_DATE}",
        f"{'|'.join(UNITS.values())}|till|until|left|remaining|calendar|frac|fraction|dt|unix|timestamp",
    ),
    "strike": (
        "strike|strikes|strk|k|exercise|moneyness|basispreis",
        f"{_MONEY}|{PERCENT}|level|absolute|relative|spot",
    ),
    "volatility": (
        "vol|vols|volatility|volatilities|volatilitat|volatilite|iv|ivs|ivol|ivm|sigma",
        f"{IMPLIED}|{PERCENT}|{BID}|{ASK}|{CALL}|{PUT}|mid|mark|black|scholes|bs|lognormal|decimal|"
        "dec|model|fitted|theo|value|ann|annual|annualised|annualized|points|pts|eod|close|settle|settlement|surface|smile",
    ),
    "bid": (BID, f"{_MONEY}|premium"),
    "ask": (ASK, f"{_MONEY}|premium"),
    "price": ("mid|midpoint|mark|settle|settlement|premium|price", _MONEY),
    "forward": ("forward|forwards|fwd", f"{CURRENCIES.lower()}|{IMPLIED}|price|px"),
    "spot": ("spot|underlying", f"{CURRENCIES.lower()}|price|px|last|close"),
    "root": ("root", "symbol|sym|ticker"),
    "symbol": (
        "symbol|sym|ticker|underlying|underlier|asset|stock|security|instrument|product|"
        "name|ric|isin|secid",
        "act|code|id",
    ),
}
_KNOWN = sorted(
    {w for pair in _ROLES.values() for words in pair for w in words.split("|") if w[1:]},
    key=lambda word: (-len(word), word),
)
# In a title, each of these gives the numbers another meaning.
_OTHER_MEANING = (
    "delta|deltas|log|ln|normal|bachelier|variance|variances|bp|bps|cents|pence|thousands|local|"
    "historical|realised|realized|offset|offsets|deviations|sd|stdev|premium|premiums|premia|"
    "inverse|atmf"
)
_SIGNS = {
    r"\.\d+$": "",  # What pandas adds to a repeated header.
    r"GB[pX]": " pence ",
    r"(?i)\b(k|strike) ?/ ?(s0?|spot)\b": " moneyness ",
    r"(?i)\b(s0?|spot) ?/ ?(k|strike)\b": " inverse moneyness ",
    r"(?i)\b(k|strike) ?/ ?(f|fwd|forward)\b": " forward moneyness ",
    r"(?i)\bfwd\b": "forward",
    r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})": " ",
    "\N{GREEK SMALL LETTER SIGMA}": " sigma ",
}


@lru_cache(maxsize=4096)
def words_in(label: str) -> tuple[str, ...]:
    """In lower case. Known words that are written as one come apart.

    >>> words_in("impliedvol (%)"), words_in("openInterest")
    (('implied', 'vol', '%'), ('open', 'interest'))
    """
    label = _plain(label)
    words = re.findall(r"[^\W\d_]+|\d+|[%^\u00b1]", label.lower())
    return tuple(part for word in words for part in _apart(word) or [word])


def _plain(label: str) -> str:
    label = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", label))
    for sign, meaning in _SIGNS.items():
        label = re.sub(sign, meaning, label)
    return label


@lru_cache(maxsize=4096)
def _apart(word: str) -> tuple[str, ...]:
    for known in _KNOWN if len(word) < 40 else ():
        if word == known:
            return (word,)
        if word.startswith(known) and (rest := _apart(word.removeprefix(known))):
            return (known, *rest)
    return ()


def says(label: str, words: str) -> bool:
    return not set(words.split("|")).isdisjoint(words_in(label))


def hinted(label: str) -> list[str]:
    """The roles of which it holds a name."""
    return [role for role, (names, _) in _ROLES.items() if says(label, names)]


def unknown(label: str, *roles: str) -> list[str]:
    """Its words that mean nothing in those roles."""
    known = "|".join([_FILLERS, *(words for role in roles for words in _ROLES[role])]).split("|")
    return [word for word in words_in(label) if word not in known]


def means(label: str, role: str) -> bool:
    return role in hinted(label) and not unknown(label, role)


def is_vague(label: str) -> bool:
    """Whether it names a date or a time, and nothing says that it is the expiry."""
    names = set(_ROLES["expiry"][0].split("|")) - set(_ANY_DATE.split("|"))
    return names.isdisjoint(words_in(label))


def side_of(label: str) -> str | None:
    """call or put, if it names one and not the other."""
    call, put = says(label, CALL), says(label, PUT)
    return None if call == put else "call" if call else "put"


def unit_of(setting: str, label: str) -> str | None:
    """The unit of time that it names."""
    units = [unit for unit, words in UNITS.items() if says(label, words)]
    if len(units) > 1:
        raise SettingError(f"{setting}: {label!r} names both {units[0]} and {units[1]}")
    return units[0] if units else None


def gives_a_unit(text: str, of_time: bool) -> bool:
    """Whether a cell names a unit, or a kind of quote, that would have to be understood."""
    units = [_OTHER_MEANING, PERCENT, "moneyness|relative", *UNITS.values()][
        : None if of_time else 3
    ]
    return len(words_in(text)) < 4 and says(text, "|".join(units))


def phrases(text: str) -> list[str]:
    r"""The parts of a text such as "Expiry \ Strike", each of which may speak of one role."""
    return [part.strip() for part in re.split(r"[/\\|;:,]| by | vs\.? | x ", _plain(text))]


def said_in_titles(setting: str, lines: list[list[str]], grid: bool) -> dict[str, str]:
    """By role, what the lines around a table say of its units.

    grid: whether they alone could say what its cells are.
    """
    said: dict[str, str] = {}
    for cell in (cell for line in lines for cell in line if cell):
        for part in phrases(re.sub(r"\d[\d.,]* ?%", "", cell)):
            of_volatility = "volatility" in hinted(part)
            percent = says(part, PERCENT) and not says(part, "rate|rates|yield|dividend|change")
            plainly = says(part, "moneyness") or "of spot" in part.lower().replace("the ", "")
            scaled = percent or says(part, "relative")
            relative = plainly or (scaled and says(part, "strike|strikes|spot"))
            priced = says(part, "price|prices") and says(part, f"{CALL}|{PUT}|option|options")
            if (
                says(part, _OTHER_MEANING)
                or (says(part, "forward|forwards") and (scaled or says(part, "moneyness|vols")))
                or (relative and of_volatility and not plainly)
                or (percent and not (relative or of_volatility))
                or (grid and priced and not of_volatility)
            ):
                raise SettingError(
                    f"{setting}: {cell!r:.60} may change what the numbers mean. Quotes are Black's "
                    "volatilities, by strike or by percentage of the spot; if these are, take that "
                    "line out"
                )
            if relative:
                said["strike"] = "moneyness"
            elif percent:
                said["volatility"] = "%"
            elif says(part, "days|weeks|wks|months|mths|mos|years|yrs"):
                said["expiry"] = part
    return said
