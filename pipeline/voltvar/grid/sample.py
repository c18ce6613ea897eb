"""The tutorial's feeder: a made-up 12.47 kV circuit with a regulator, two capacitor banks and three PV plants."""

from typing import NamedTuple

import pandapower as pp
from pandapower.control import DiscreteShuntController, DiscreteTapControl

from voltvar.runtime.types import Net

_NOMINAL_KV = 12.47
_MVAR_PER_MW = 0.33  # of each load, which is a power factor of 0.95
_MVA_PER_MW = 1.12  # of each inverter, which lets it give 44% of its rating as vars at full sun
# The share of each load that is a constant impedance and a constant current. They give a CVR factor of 0.8.
_VOLTAGE_DEPENDENCE = {
    "const_z_p_percent": 25.0,
    "const_i_p_percent": 30.0,
    "const_z_q_percent": 50.0,
    "const_i_q_percent": 30.0,
}
_OVERHEAD_LINE = {"r_ohm_per_km": 0.19, "x_ohm_per_km": 0.39, "c_nf_per_km": 10.0, "max_i_ka": 0.53}


class _Section(NamedTuple):
    """A line, and what stands at the bus where it ends."""

    start: str
    end: str
    length_km: float
    load_mw: float = 0.0
    pv_mw: float = 0.0
    bank_mvar: float = 0.0


_SECTIONS = (
    _Section("Regulator", "High Street", 1.0, load_mw=0.9),
    _Section("High Street", "Market", 1.2, load_mw=0.8),
    _Section("Market", "Depot", 0.6, pv_mw=0.5),
    _Section("Market", "Mill Lane", 1.5, load_mw=0.7, bank_mvar=0.6),
    _Section("Mill Lane", "Orchard", 2.0, load_mw=0.5),
    _Section("Orchard", "Dairy", 1.0, pv_mw=0.6),
    _Section("Mill Lane", "Bridge", 1.8, load_mw=0.6),
    _Section("Bridge", "Ridge Road", 2.0, load_mw=0.5, bank_mvar=0.45),
    _Section("Ridge Road", "Lakeside", 2.2, load_mw=0.5),
    _Section("Ridge Road", "Quarry", 1.5, pv_mw=1.5),
)


def sample_net() -> Net:
    """The feeder with today's controls: the regulator holds 123 V ± 1 V, and the banks switch on voltage."""
    net = pp.create_empty_network(name="Sample feeder", f_hz=60.0)
    names = ["Substation", "Regulator", *(section.end for section in _SECTIONS)]
    buses = {name: pp.create_bus(net, _NOMINAL_KV, name=name) for name in names}
    pp.create_ext_grid(net, buses["Substation"])
    _add_regulator(net, buses["Substation"], buses["Regulator"])
    for section in _SECTIONS:
        bus, name = buses[section.end], section.end
        pp.create_line_from_parameters(
            net, buses[section.start], bus, section.length_km, name=f"{section.start} to {name}", **_OVERHEAD_LINE
        )
        if load_mw := section.load_mw:
            pp.create_load(net, bus, load_mw, _MVAR_PER_MW * load_mw, name=name, **_VOLTAGE_DEPENDENCE)
        if section.pv_mw:
            pp.create_sgen(net, bus, section.pv_mw, sn_mva=_MVA_PER_MW * section.pv_mw, name=f"{name} PV", type="PV")
        if section.bank_mvar:
            bank = pp.create_shunt(net, bus, -section.bank_mvar, step=0, max_step=1, name=f"{name} bank")
            DiscreteShuntController(net, bank, vm_set_pu=1.01, tol=0.02)
    return net


def as_pandapower_saves(net: Net) -> str:
    """The net as JSON, with its controllers."""
    return str(pp.to_json(net))


def _add_regulator(net: Net, source_bus: int, load_bus: int) -> None:
    regulator = pp.create_transformer_from_parameters(
        net,
        source_bus,
        load_bus,
        sn_mva=10.0,
        vn_hv_kv=_NOMINAL_KV,
        vn_lv_kv=_NOMINAL_KV,
        vkr_percent=0.1,
        vk_percent=1.0,
        pfe_kw=0.0,
        i0_percent=0.0,
        tap_side="lv",
        tap_neutral=0,
        tap_min=-16,
        tap_max=16,
        tap_pos=4,  # 123 V
        tap_step_percent=0.625,
        tap_changer_type="Ratio",
        name="Regulator",
    )
    DiscreteTapControl(net, regulator, vm_lower_pu=122 / 120, vm_upper_pu=124 / 120)
