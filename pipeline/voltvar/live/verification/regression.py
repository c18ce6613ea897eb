"""The difference that on days make to a daily figure, with its interval.

A day is one observation, however many readings it has. The figure is regressed on whether the day is on, beside the
kind of day, the season and the sun. Weather lasts, so what is left over may be correlated from day to day, as a
first-order autoregression. A short trial cannot tell how strongly. The interval therefore averages over all
correlations, each weighted by its restricted likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from voltvar.runtime.types import Array

CONFIDENCE = 0.9
_CORRELATIONS = np.arange(0.025, 1, 0.05)  # of one day's residual with the next day's
_DAYS_A_KNOT = 28  # the season is a line that may bend once in so many days
_SATURDAY, _SUNDAY = 6, 0  # as the remainder of a date's ordinal by 7
_NEGLIGIBLE = 1e-9


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def includes_zero(self) -> bool:
        return self.low <= 0 <= self.high


class Effect(NamedTuple):
    change: Estimate  # on days less off days
    standard_error: float


class _Fit(NamedTuple):
    change: float
    standard_error: float
    log_likelihood: float


class Regression:
    """For days with these rising `ordinals`. The `sun` is the metered generation of each."""

    def __init__(self, ordinals: Array, is_on: Array, sun: Array) -> None:
        knots = np.quantile(ordinals, np.linspace(0, 1, 2 + len(ordinals) // _DAYS_A_KNOT))
        season = [np.interp(ordinals, knots, at_knots) for at_knots in np.eye(len(knots))]
        weekend = [ordinals % 7 == _SATURDAY, ordinals % 7 == _SUNDAY]
        others = linalg.orth(np.column_stack([*season, *weekend, sun]), _NEGLIGIBLE)
        self._predictors = np.column_stack([others, is_on])
        self._gaps = np.diff(ordinals)
        self._freedom = len(ordinals) - self._predictors.shape[1]
        unexplained = is_on - others @ (others.T @ is_on)
        # It is not, if for instance the off days are just the weekends.
        self.is_determined = self._freedom > 0 and bool(unexplained @ unexplained > _NEGLIGIBLE)

    def effect(self, daily: Array) -> Effect:
        fits = [self._fit(daily - daily.mean(), correlation) for correlation in _CORRELATIONS]
        change, error, log_likelihood = map(np.array, zip(*fits, strict=True))
        weight = special.softmax(log_likelihood)
        value, reach = weight @ change, np.ptp(change) + 100 * error.max()

        def quantile(share: float) -> float:
            def excess(bound: float) -> float:
                """Under each correlation, the change has Student's t distribution."""
                return weight @ special.stdtr(self._freedom, (bound - change) / error) - share

            return optimize.brentq(excess, value - reach, value + reach, xtol=_NEGLIGIBLE * reach)

        tail = (1 - CONFIDENCE) / 2
        return Effect(Estimate(float(value), quantile(tail), quantile(1 - tail)), float(weight @ error))

    def _fit(self, daily: Array, correlation: float) -> _Fit:
        """Least squares after the Prais-Winsten transformation, which takes out what a day has of the one before."""
        carried = np.append(0.0, correlation**self._gaps)[:, None]
        fresh = np.sqrt(1 - carried**2)
        columns = np.column_stack([self._predictors, daily])
        independent = (columns - carried * np.roll(columns, 1, axis=0)) / fresh
        triangle = np.asarray(np.linalg.qr(independent, mode="r"))
        # The last two columns are the on days and the figure, so the last two rows have what the others leave of them.
        of_on_days, explained = triangle[-2, -2:]
        residual = max(abs(float(triangle[-1, -1])), _NEGLIGIBLE)
        log_volume = np.log(fresh).sum() + np.log(np.abs(np.diag(triangle)[:-1])).sum()
        return _Fit(
            change=explained / of_on_days,
            standard_error=residual / np.sqrt(self._freedom) / abs(of_on_days),
            log_likelihood=-log_volume - self._freedom * np.log(residual),
        )
