"""Plants, environments and transition datasets."""

from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.plant import Measurement, Plant, SimulatedPlant

__all__ = ["Measurement", "Plant", "ProfileDemand", "SimulatedPlant"]
