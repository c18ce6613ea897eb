"""When the readings contradict each other, the state estimator tries which input would explain that if it were wrong.

This finds errors that leave every number plausible by itself, such as a wrong sign of the substation's power.
"""

from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from voltvar.control.controller.feedback_faults import explains
from voltvar.estimation.estimator import Estimator
from voltvar.grid import Feeder
from voltvar.runtime.rows import mapped, total
from voltvar.runtime.types import Array


class Explained(NamedTuple):
    """Whether each input is to blame."""

    device_p: Array
    device_q: Array
    position: Array
    substation_power: Array


class Suspects(NamedTuple):
    """Each field but the first is true at the places of one input among a measurement's values."""

    estimator: Estimator
    device_p: Array
    device_q: Array
    position: Array
    taps: Array
    substation_p: Array
    substation_q: Array

    @classmethod
    def of(cls, feeder: Feeder, estimator: Estimator) -> Self:
        """With meters at every bus, the estimator does not read what the devices report."""
        places, metering = feeder.places, feeder.metering

        def marked(at: Array, can_be_judged: bool = True) -> Array:
            return np.isin(np.arange(places.size), at) & can_be_judged

        # Without a meter before it, a tap changer with the wrong sign looks like a change of the source's voltage.
        source_is_metered = bool(np.isin(metering.positions("vm_pu")[feeder.substations], estimator.reading_at).all())
        return cls(
            estimator=estimator,
            device_p=marked(places.device_p_mw, bool(feeder.meters)),
            device_q=marked(places.setpoint_mvar, bool(feeder.meters)),
            position=marked(places.position),
            taps=marked(places.position[feeder.steppers.is_tap], source_is_metered),
            substation_p=marked(metering.positions("p_mw")[feeder.substations]),
            substation_q=marked(metering.positions("q_mvar")[feeder.substations]),
        )


def explained(suspects: Suspects, values: Array, as_commanded: Array, left_out: Array) -> Explained:
    """The input whose correction fits best, if that ends the contradiction.

    `as_commanded` has the `values` with the last commands in place of the reported set points and positions.
    """
    misfit = suspects.estimator.estimate(values, left_out).misfit

    def least_misfit(*corrections: tuple[Array, Array]) -> Array:
        """Each correction has other values, and the places at which they are tried."""
        least = misfit
        for corrected, at in corrections:
            if at.any():
                tried = np.where(at & np.isfinite(values), corrected, values)
                least = np.minimum(least, suspects.estimator.estimate(tried, left_out).misfit)
        return least

    negated, p_at, q_at = -values, suspects.substation_p, suspects.substation_q
    # Plants that report generation do not have the wrong sign, however well the opposite happens to fit.
    reports_consumption = total(np.where(suspects.device_p & np.isfinite(values), values, 0.0)) < 0
    misfits = Explained(
        device_p=np.where(reports_consumption, least_misfit((negated, suspects.device_p)), misfit),
        device_q=least_misfit((negated, suspects.device_q), (as_commanded, suspects.device_q)),
        position=least_misfit((negated, suspects.taps), (as_commanded, suspects.position)),
        substation_power=least_misfit((negated, p_at), (negated, q_at), (negated, p_at | q_at)),
    )
    best = reduce(np.minimum, misfits)
    return mapped(lambda corrected: (corrected <= best) & explains(misfit, corrected), misfits)
