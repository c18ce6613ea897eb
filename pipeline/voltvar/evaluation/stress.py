"""Grids that a trained controller was not made for."""

from collections.abc import Iterator
from dataclasses import replace

from voltvar.config.params import MeterParams
from voltvar.grid import Feeder, variants
from voltvar.simulation.true_grid import TrueGrid

_BIASES = (0.7, 0.85, 1.0, 1.25, 1.5)
_SUBSTATION_PU = (0.98, 1.02)


def scenarios(model: Feeder, grid: TrueGrid, busiest_device: int) -> Iterator[tuple[str, TrueGrid]]:
    """Named variants of the true grid, each with one change. No controller is told of it."""

    def with_meters(**errors: float) -> TrueGrid:
        return replace(grid, params=grid.params.model_copy(update={"meters": MeterParams(**errors)}))

    yield "as_trained", grid
    for bias in _BIASES:
        if bias != grid.params.bias:
            feeder = variants.perturbed(model, grid.params.seed, bias, grid.params.spread)
            yield f"bias_{bias:g}", replace(grid, feeder=feeder)
    yield "noise", with_meters(voltage_noise=0.002, power_noise=0.01)
    yield "lost_readings", with_meters(lost_share=0.1)
    if switched := variants.reconfigured(grid.feeder):
        yield "reconfigured", replace(grid, feeder=switched)
    yield "device_out", replace(grid, feeder=variants.without_device(grid.feeder, busiest_device))
    for vm_pu in _SUBSTATION_PU:
        yield f"substation_{vm_pu:g}", replace(grid, feeder=variants.with_substation_at(grid.feeder, vm_pu))
