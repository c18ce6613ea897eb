"""A net's elements of every kind as balanced loads and `sgen`s, with their power at the peak.

Other kinds follow a table's own rows, under new indices. The columns `kind` and `origin` say where each comes from.
"""

import pandas as pd

from voltvar.runtime.types import Net

_PHASES = {"p_mw": ["p_a_mw", "p_b_mw", "p_c_mw"], "q_mvar": ["q_a_mvar", "q_b_mvar", "q_c_mvar"]}


def loads_of(net: Net) -> pd.DataFrame:
    """Of a ward, only the constant power is a load."""
    motor_mw = net.motor.pn_mech_mw * net.motor.loading_percent / net.motor.efficiency_percent
    loads = _joined(
        load=net.load,
        asymmetric_load=_balanced(net.asymmetric_load),
        motor=net.motor.assign(p_mw=motor_mw, q_mvar=motor_mw * (net.motor.cos_phi**-2 - 1) ** 0.5),
        **{name: net[name].assign(p_mw=net[name].ps_mw, q_mvar=net[name].qs_mvar) for name in ("ward", "xward")},
    )
    return loads.assign(p_mw=loads.p_mw * loads.scaling, q_mvar=loads.q_mvar * loads.scaling)


def sgens_of(net: Net) -> pd.DataFrame:
    """If every generator has a scaling of 0, that counts as 1."""
    options = net.get("user_pf_options") or {}
    gens = _within(net.gen[~net.gen.slack.astype(bool)], "p_mw", options.get("enforce_p_lims"))
    own = _within(_within(net.sgen, "p_mw", options.get("enforce_p_lims")), "q_mvar", options.get("enforce_q_lims"))
    sgens = _joined(
        sgen=own,
        asymmetric_sgen=_balanced(net.asymmetric_sgen),
        gen=gens.assign(q_mvar=0.0, type=gens.type.fillna("gen")),
        storage=net.storage.assign(p_mw=-net.storage.p_mw, q_mvar=-net.storage.q_mvar, type="battery"),
    )
    if not sgens.scaling[generators := sgens.kind != "storage"].any():
        sgens.loc[generators, "scaling"] = 1.0
    stated = sgens.reindex(columns=["peak_p_mw", "min_q_mvar", "max_q_mvar"]).astype(float)
    pinned = (sgens.kind == "gen") & (stated.min_q_mvar == stated.max_q_mvar)
    return sgens.assign(
        peak_p_mw=stated.peak_p_mw.fillna(sgens.p_mw * sgens.scaling),
        q_mvar=(sgens.q_mvar * sgens.scaling).mask(pinned, stated.min_q_mvar),
        holds_voltage=(sgens.kind == "gen") & ~pinned,
    )


def added_notes(table: pd.DataFrame, own: str) -> list[str]:
    return [
        f"Its {len(rows)} of `{kind}` count as balanced {own}s, from index {rows.index[0]} on."
        + " Their admittance is fixed, and what it draws counts as loss, like a shunt's." * ("ward" in kind)
        for kind, rows in table[table.kind != own].groupby("kind", sort=False)
    ]


def _joined(**tables: pd.DataFrame) -> pd.DataFrame:
    table, *others = (rows.assign(kind=kind, origin=rows.index) for kind, rows in tables.items())
    for rows in others:
        if len(rows := rows[rows.in_service.astype(bool)]):
            first = max(table.index, default=-1) + 1
            table = pd.concat([table, rows.set_axis(range(first, first + len(rows)))])
    return table[table.in_service.astype(bool)].assign(scaling=lambda rows: rows.scaling.astype(float).fillna(1.0))


def _balanced(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{name: table[phases].sum(axis=1) for name, phases in _PHASES.items()})


def _within(table: pd.DataFrame, power: str, enforced: bool | None) -> pd.DataFrame:
    least, most = (table.get(f"{side}_{power}") for side in ("min", "max"))
    return table.assign(**{power: table[power].clip(least, most)}) if enforced else table
