"""The scenarios. Each is a set of ordinary parameters, by their dotted names."""

from collections.abc import Iterable
from typing import Any

from voltvar.config.inputs import Transformer
from voltvar.config.params import Params
from voltvar.errors import InputError

_STRAYS = {"load_spread": 0.15, "load_noise": 0.1, "source_noise": 0.005}
ENDS = {"at": "ends", "quantity": "vm_pu", "accuracy": 0.002}
_FIELD: dict[str, Any] = {
    "grid.meters": [
        {"at": "substation", "quantity": "p_mw", "accuracy": 0.01},
        {"at": "substation", "quantity": "q_mvar", "accuracy": 0.01},
        {"at": "substation", "quantity": "vm_pu", "accuracy": 0.002},
        {"at": "devices", "quantity": "device_p_mw", "accuracy": 0.0},
        {"at": "devices", "quantity": "vm_pu", "accuracy": 0.002},
        ENDS,
    ],
    "true_grid.strays": _STRAYS,
    "uncertainty.strays": _STRAYS,
    "alsac.budget_pu": 8e-5,  # the safety layer keeps a margin of its own
    "gate.max_gap_percent": 60.0,  # until stage two, the margins cover all of the model's doubt
}
# What any user may assume before measuring: sensors of class 0.5 with some common error, and unsure power factors.
LASTING_ERRORS = {
    "uncertainty.voltage_bias": 0.004,
    "uncertainty.shared_voltage_bias": 0.002,
    "uncertainty.power_bias": 0.015,
    "uncertainty.strays": _STRAYS | {"reactive_spread": 0.25},
}
SCENARIOS: dict[str, dict[str, Any]] = {
    "ideal": {},
    "field": _FIELD,
    "utility": {
        **_FIELD,
        **LASTING_ERRORS,
        "grid.share_out_of_limits": 0.01,
        "true_grid.moves_on": True,
        "true_grid.meters": {"voltage_bias": 0.003, "power_bias": 0.01, "voltage_step_pu": 0.001},
        "true_grid.strays": _STRAYS | {"reactive_spread": 0.3},
        "safety.margin_stds": 0.5,  # the actor keeps the margin that the budget asks for
    },
    "switched": {
        "grid.taps": "all",
        "grid.banks": "all",
        "grid.moves_per_day": 6.0,
        "true_grid.strays": {"source_noise": 0.01},
        "uncertainty.strays": {"source_noise": 0.01},
        "agent.gamma": 0.99,
        "gate.max_gap_percent": 60.0,  # the optimum switches freely
    },
}
_IEEE_MOVES_PER_DAY = {"ieee13": 11.0, "ieee34": 199.9, "ieee123": 52.0}
_LARGE_CIRCUIT = 1000
MOST_SINGLE_DEVICES = 36  # a reduced circuit with more has its inverters in groups
_ON_FEEDER: dict[tuple[str, str], dict[str, Any]] = {
    ("switched", "case33bw"): {
        "grid.devices": [
            {"bus": bus, "peak_p_mw": 1.5, "min_q_mvar": -0.66, "max_q_mvar": 0.66} for bus in (17, 21, 24)
        ],
        "grid.transformer": Transformer().model_dump(),
        "grid.banks": [{"bus": 29, "step_mvar": 0.3, "steps": 4}, {"bus": 13, "step_mvar": 0.3, "steps": 1}],
    }
}


def scenario_settings(names: Iterable[str], feeder: str) -> dict[str, Any]:
    """Of several together, in whatever order they are named."""
    if unknown := [name for name in names if name not in SCENARIOS]:
        raise InputError(f"--scenario is {unknown[0]!r}. Choose from {', '.join(SCENARIOS)}.")
    settings: dict[str, Any] = {}
    for name in filter(list(names).__contains__, SCENARIOS):
        for key, value in (SCENARIOS[name] | _ON_FEEDER.get((name, feeder), {})).items():
            settings[key] = settings.get(key, {}) | value if isinstance(value, dict) else value
    return settings


def circuit_settings(source: str) -> dict[str, Any]:
    """A circuit's regulators and banks move. An IEEE feeder's budget is what its own controls use in validation."""
    settings = {"grid.substation_vm_pu": None, "grid.taps": "all", "grid.banks": "all", "agent.gamma": 0.99}
    settings["gate.max_violation_pu"] = 0.01  # a sum over all phases
    if source not in _IEEE_MOVES_PER_DAY:
        return settings | {"gate.max_gap_percent": 100.0}
    settings["grid.budget_share"] = 0.75  # their moves differ by a fifth between one set of days and another
    return settings | {"objective": "energy", "grid.moves_per_day": _IEEE_MOVES_PER_DAY[source]}


def effort_settings(n_buses: int, params: Params) -> dict[str, Any]:
    """A circuit has a row for each load and each phase, so its study does less of what grows with the rows."""
    settings = {"agent.position_rounds": 18, "finetune.days": min(params.finetune.days, 16)}
    if n_buses > _LARGE_CIRCUIT:
        return settings | {"grid.reduce": True, "evaluate.checked_steps": 2}
    has_groups = len(params.grid.devices or ()) > MOST_SINGLE_DEVICES and not params.log.files
    return settings | ({"grid.reduce": True} if has_groups else {})
