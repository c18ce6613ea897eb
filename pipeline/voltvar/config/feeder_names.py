"""What the parameter `feeder` can name. It needs no library, so that a wrong name is refused at once."""

import difflib
import re
from typing import Any

from voltvar.errors import InputError

BENCHMARKS = ("case33bw", "case69", "case118zh")
GRID_SUFFIXES = (".json", ".xlsx", ".m", ".mat", ".dss")
IEEE_FEEDERS = ("ieee13", "ieee34", "ieee123")
_AS_THEY_ARE = """
    mv_oberrhein lv_schutterwald ieee_european_lv_asymmetric example_simple example_multivoltage
    create_cigre_network_mv create_cigre_network_lv create_cigre_network_hv create_dickert_lv_network
    create_synthetic_voltage_control_lv_network create_kerber_dorfnetz
    create_kerber_landnetz_freileitung_1 create_kerber_landnetz_freileitung_2 create_kerber_landnetz_kabel_1
    create_kerber_landnetz_kabel_2 create_kerber_vorstadtnetz_kabel_1 create_kerber_vorstadtnetz_kabel_2
    kb_extrem_landnetz_freileitung kb_extrem_landnetz_kabel kb_extrem_landnetz_freileitung_trafo
    kb_extrem_landnetz_kabel_trafo kb_extrem_dorfnetz kb_extrem_dorfnetz_trafo kb_extrem_vorstadtnetz_1
    kb_extrem_vorstadtnetz_2 kb_extrem_vorstadtnetz_trafo_1 kb_extrem_vorstadtnetz_trafo_2
    panda_four_load_branch four_loads_with_branches_out simple_four_bus_system simple_mv_open_ring_net
    case4gs case5 case6ww case9 case11_iwamoto case14 case24_ieee_rts case30 case_ieee30 case39 case57 case89pegase
    case118 case145 case_illinois200 case300 case1354pegase case1888rte case2848rte case2869pegase case3120sp iceland
"""
# pandapower's networks: the function, and its arguments.
BUILT_IN: dict[str, tuple[str, dict[str, Any]]] = {
    alias: (function, {})
    for function in _AS_THEY_ARE.split()
    for alias in (function, function.removeprefix("create_"), function.replace("create_cigre_network", "cigre"))
} | {
    name: ("create_cigre_network_mv", {"with_der": "pv_wind"})
    for name in ("cigre_mv", "cigre_network_mv", "create_cigre_network_mv")
}


def is_simbench_code(name: str) -> bool:
    return bool(re.fullmatch(r"1-\w+-[\w.]+-[\w.]*-\d-(sw|no_sw)", name))


def is_known(name: str) -> bool:
    return name in BENCHMARKS + IEEE_FEEDERS or name in BUILT_IN or is_simbench_code(name)


def check_name(name: str) -> None:
    if not is_known(name):
        nearest = difflib.get_close_matches(name, [*BENCHMARKS, *IEEE_FEEDERS, *BUILT_IN], 1)
        raise InputError(
            f"There is no feeder {name!r}. {f'Did you mean {nearest[0]!r}? ' if nearest else ''}"
            "`feeder` in params.yaml "
            f"is a grid file in inputs/ without its ending, {', '.join(BENCHMARKS + IEEE_FEEDERS)}, "
            "a network of pandapower, or a SimBench code."
        )
