"""A note with its own schedule and coupons: lightning-fbsde --config examples/range_note.yaml"""

from torch import Tensor

from lightning_fbsde import Paths, Payoff, Schedule


class RangeNote(Payoff):
    """Pays a coupon on each date when the price is in a range. Above it, the note is repaid."""

    nonnegative = True

    def __init__(self, dates: int | list, low: float, high: float, coupon: float) -> None:
        self.dates = Schedule(dates, "problem.payoff.dates")  # The grid will contain them.
        self.low, self.high, self.coupon = low, high, coupon

    def terminates(self, paths: Paths) -> Tensor:
        return (paths.x[..., 0] > self.high) & paths.is_date(self.dates)  # (B, F+1)

    def cash_flows(self, paths: Paths) -> Tensor:
        price = paths.on_dates(self.dates, paths.x[..., 0])  # (B, n)
        coupons = self.coupon * ((price >= self.low) & (price <= self.high)).to(price)
        return paths.spread(self.dates, coupons) + 100 * self.terminates(paths)  # (B, F+1)

    def terminal(self, paths: Paths) -> Tensor:
        return paths.x.new_full((len(paths.x),), 100)  # Paid only if it has not ended.
