"""How near a market comes to its quotes."""

from dataclasses import dataclass

import numpy as np

# Half a point of volatility.
_FAR = 0.005
_MOST_NAMED = 5


@dataclass(frozen=True)
class Calibration:
    """One asset's n quotes.

    Attributes:
        name: the setting that holds them.
        label: each one's expiry, as it was given.
        expiry, strike: (n,) the first in years.
        quoted, fitted: (n,) implied volatilities.
        spread: (n,) the volatility at the ask less that at the bid; NaN where there is none.
        forward: (n,) to each one's expiry.
        parity: (n,) the forward there by put-call parity; NaN if the quotes give none.
        reading: how the quotes were read, in lines for a terminal.
        notices: what is wrong with them, whatever the contract.
    """

    name: str
    label: list[str]
    expiry: np.ndarray
    strike: np.ndarray
    quoted: np.ndarray
    fitted: np.ndarray
    spread: np.ndarray | float = np.nan
    forward: np.ndarray | float = np.nan
    parity: np.ndarray | float = np.nan
    reading: tuple[str, ...] = ()
    notices: tuple[str, ...] = ()

    def beyond_spread(self, usual: np.ndarray | float = 0.0) -> np.ndarray:
        """(n,) how far the fit lies outside the bid and ask. usual: for a missing spread."""
        spread = np.where(np.isnan(self.spread), usual, self.spread)
        return (abs(self.fitted - self.quoted) - spread / 2).clip(0)

    def forward_gaps(self) -> np.ndarray:
        """(n,) between our forward and that of parity, in standard deviations of the log price."""
        gaps = abs(np.log(self.parity / self.forward)) / (self.quoted * self.expiry**0.5)
        return np.nan_to_num(gaps)

    def vegas(self, expiry: float, strike: float) -> np.ndarray:
        """(n,) an option's vega, shared among the quotes around its expiry and strike."""
        expiries, shares = np.unique(self.expiry), np.zeros(len(self.expiry))
        for each, share in zip(expiries, _shares(expiry, expiries), strict=True):
            if share:
                at = self.expiry == each
                shares[at] = share * _shares(strike, self.strike[at])
        spread = self.quoted * expiry**0.5
        away = np.log(self.forward / strike) / spread + spread / 2
        return shares * self.forward * np.exp(-(away**2) / 2) * (expiry / (2 * np.pi)) ** 0.5

    def named(self, i: int) -> str:
        return (
            f"strike {self.strike[i]:g} at expiry {self.label[i]} is quoted at "
            f"{self.quoted[i]:.2%} and fitted at {self.fitted[i]:.2%}"
        )

    def distances(self) -> dict[str, float]:
        """In volatility, so that 0.01 is one point."""
        miss = self.fitted - self.quoted
        return {"rms": float(np.sqrt(np.mean(miss**2))), "worst": float(abs(miss).max())}

    def warnings(self, maturity: float) -> list[str]:
        miss, said = self.beyond_spread(), []
        if far := [i for i in np.argsort(-miss) if miss[i] > _FAR]:
            named = "; ".join(map(self.named, far[:_MOST_NAMED]))
            more = f"; and {len(far) - _MOST_NAMED} more" if len(far) > _MOST_NAMED else ""
            said.append(
                f"{self.name}: {len(far)} of {len(miss)} are over half a point from the fit, as "
                f"noisy quotes or ones that allow arbitrage are: {named}{more}"
            )
        if maturity > 1.05 * self.expiry.max():
            said.append(
                f"{self.name} end at {self.expiry.max():.4g} years, before problem.maturity: the "
                "last period's local volatility is carried on from there"
            )
        return [*said, *self.notices]


def _shares(x: float, knots: np.ndarray) -> np.ndarray:
    """The weight of each knot in linear interpolation at x."""
    places = np.arange(len(knots))
    return (1 - abs(np.interp(x, knots, places) - places)).clip(0)
