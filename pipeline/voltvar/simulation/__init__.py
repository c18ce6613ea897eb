"""Plants, environments and transition datasets."""

from voltvar.grid.switching import PlantReport
from voltvar.simulation.demand import ProfileDemand
from voltvar.simulation.plant import Measurement, Plant, SimulatedPlant

__all__ = ["Measurement", "Plant", "PlantReport", "ProfileDemand", "SimulatedPlant"]
