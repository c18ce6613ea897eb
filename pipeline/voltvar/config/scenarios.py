"""The scenarios. Each is a set of ordinary parameters, by their dotted names."""

from typing import Any

_STRAYS = {"load_spread": 0.15, "load_noise": 0.1, "source_noise": 0.005}
ENDS = {"at": "ends", "quantity": "vm_pu", "accuracy": 0.002}
SCENARIOS: dict[str, dict[str, Any]] = {
    "ideal": {},
    "field": {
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
    },
}
