"""Other power-flow solvers on our feeders, each in several settings."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from voltvar.runtime.types import Array, Net

Solver = Callable[[], Array]  # gives the voltages, scenarios × buses
_Solve = Callable[[Array, Array, float], Array]  # from the demand and a tolerance
_TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)


def batch_solvers(net: Net, p_mw: Array, q_mvar: Array, exact_pu: Array, accuracy_pu: float) -> dict[str, Solver]:
    """Each method of each peer, at the loosest tolerance that is still accurate enough."""
    return _loosest({name: partial(solve, p_mw, q_mvar) for name, solve in _methods(net)}, exact_pu, accuracy_pu)


def _methods(net: Net) -> list[tuple[str, _Solve]]:
    return [*_lightsim(net), *_power_grid_model(net)]


def loosest_tolerance(solve: Callable[[float], Array], exact_pu: Array, accuracy_pu: float) -> float | None:
    return next((each for each in _TOLERANCES if np.abs(solve(each) - exact_pu).max() <= accuracy_pu), None)


def one_by_one(solve: _Solve, p_mw: Array, q_mvar: Array, tolerance: float) -> Array:
    return np.vstack([solve(p_mw[row : row + 1], q_mvar[row : row + 1], tolerance) for row in range(len(p_mw))])


def _loosest(methods: dict[str, Callable[[float], Array]], exact_pu: Array, accuracy_pu: float) -> dict[str, Solver]:
    solvers: dict[str, Solver] = {}
    for name, solve in methods.items():
        if tolerance := loosest_tolerance(solve, exact_pu, accuracy_pu):
            solvers[f"{name}, tolerance {tolerance:g}"] = partial(solve, tolerance)
    return solvers


def _lightsim(net: Net) -> Iterator[tuple[str, _Solve]]:
    from lightsim2grid import lightsim2grid_cpp as cpp
    from lightsim2grid.network import init_from_pandapower

    grid = init_from_pandapower(net)
    sizes, flat = (len(grid.get_generators()), len(net.sgen)), np.ones(len(net.bus), complex)

    def solve(series: cpp.TimeSeriesCPP, p_mw: Array, q_mvar: Array, tolerance: float) -> Array:
        series.compute_Vs(*(np.zeros((len(p_mw), size)) for size in sizes), p_mw, q_mvar, flat, 50, tolerance)
        return np.abs(series.get_voltages())

    for method in ("NRSing_KLU", "NRSing_KLU chord", "FDPF_XB_KLU", "FDPF_BX_KLU"):
        series = cpp.TimeSeriesCPP(grid)
        series.change_algorithm(getattr(cpp.AlgorithmType, method.split()[0]))
        if method.endswith("chord"):
            config = series.get_algo_config()
            config.int_params = [config.int_params[0], int(cpp.RefactorPolicyType.Chord), *config.int_params[2:]]
            series.set_algo_config(config)
        yield f"lightsim2grid {method}", partial(solve, series)


def _power_grid_model(net: Net) -> Iterator[tuple[str, _Solve]]:
    import power_grid_model as pgm

    def table(component: str, first_id: int, count: int, **columns: object) -> Array:
        rows = pgm.initialize_array(pgm.DatasetType.input, pgm.ComponentType(component), count)
        for name, values in (columns | {"id": first_id + np.arange(count)}).items():
            rows[name] = values
        return rows

    n, lines = len(net.bus), net.line[net.line.in_service]
    ends = {"from_node": lines.from_bus, "to_node": lines.to_bus, "from_status": 1, "to_status": 1}
    tables = {
        "node": table("node", 0, n, u_rated=1e3 * net.bus.vn_kv),
        "sym_load": table("sym_load", n, n, node=np.arange(n), status=1, type=0, p_specified=0, q_specified=0),
        "source": table("source", 2 * n, 1, node=0, status=1, u_ref=1.0, sk=1e20),
        "line": table("line", 3 * n, len(lines), r1=lines.r_ohm_per_km, x1=lines.x_ohm_per_km, c1=0, tan1=0, **ends),
    }
    model = pgm.PowerGridModel({pgm.ComponentType(name): rows for name, rows in tables.items()})

    def solve(method: str, p_mw: Array, q_mvar: Array, tolerance: float) -> Array:
        update = {pgm.ComponentType.sym_load: {"p_specified": 1e6 * p_mw, "q_specified": 1e6 * q_mvar}}
        wanted = {pgm.ComponentType.node: ["u_pu"]}
        results = model.calculate_power_flow(
            update_data=update,
            calculation_method=method,
            error_tolerance=tolerance,
            max_iterations=50,
            output_component_types=wanted,
            threading=-1,
        )
        return np.asarray(results[pgm.ComponentType.node]["u_pu"])

    for method in ("iterative_current", "newton_raphson"):
        yield f"power-grid-model {method}", partial(solve, method)
