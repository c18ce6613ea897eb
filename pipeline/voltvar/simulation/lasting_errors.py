"""One draw of the meters' lasting errors, for a simulation whose steps follow each other."""

import numpy as np

from voltvar.grid import Feeder
from voltvar.grid.meters import MeterErrors
from voltvar.simulation.family import ModelFamily


def drawn_meter_errors(family: ModelFamily, feeder: Feeder, rng: np.random.Generator) -> MeterErrors | None:
    """Meters whose lasting errors are settled, so that only their noise changes from step to step.

    Errors that were drawn anew at each step would make the estimate flicker, and taps and banks would follow it.
    """
    known = family.meter_errors(feeder)
    if known is None or feeder.meters is None:
        return None
    noise_root = np.diag(feeder.meters.accuracy)
    covariance = known.covariance - np.square(noise_root)
    lasting = rng.multivariate_normal(np.zeros(len(covariance)), covariance)
    return MeterErrors(known.factor * (1 + lasting), noise_root)


def simulated_meter_errors(family: ModelFamily, feeder: Feeder, rng: np.random.Generator) -> MeterErrors | None:
    """Those for a day in closed loop. Where nothing switches, each step draws its own, which tries far more of them."""
    return drawn_meter_errors(family, feeder, rng) if feeder.steppers else family.meter_errors(feeder)
