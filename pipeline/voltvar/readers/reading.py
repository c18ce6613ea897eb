"""A grid of any kind, by its file or by its name."""

from pathlib import Path

from voltvar.config import GridParams
from voltvar.config.feeder_names import IEEE_FEEDERS
from voltvar.readers.circuits.source import SourceCircuit, read_circuit_file, read_ieee_feeder
from voltvar.readers.grids.kind import grid_suffix
from voltvar.readers.grids.source import SourceGrid, read_grid_file, read_named_grid

Source = SourceGrid | SourceCircuit


def read_source(given: Path | str, params: GridParams) -> Source:
    if isinstance(given, str):
        return read_ieee_feeder(given) if given in IEEE_FEEDERS else read_named_grid(given, params)
    return read_circuit_file(given) if grid_suffix(given) == ".dss" else read_grid_file(given, params)
