"""The sheet of settings: each device's old and new values in a technician's units."""

from collections.abc import Mapping
from typing import NamedTuple

from matplotlib.figure import Figure

from voltvar.export.settings_table import Retuning
from voltvar.grid.installed import BASE_V, MARK, Curve, Inverter, Relay
from voltvar.report import page, style

_UNSTATED = "not in your file"
_HEADINGS = ["setting", "old", "new"]
_SHOWN_V = (0.8 * BASE_V, 1.2 * BASE_V)

# A setting's name in settings.csv, with its label and its format.
_RELAY_SETTINGS = {
    "setpoint_v": ("Set point, V", ".1f"),
    "bandwidth_v": ("Bandwidth, V", ".1f"),
    "r_v": ("Compensation R, V", ".1f"),
    "x_v": ("Compensation X, V", ".1f"),
    "on_v": ("On below, V", ".1f"),
    "off_v": ("Off above, V", ".1f"),
    "delay_s": ("Time delay, s", "g"),
    "pt_ratio": ("PT ratio", ".5g"),
    "ct_primary_a": ("CT primary, A", "g"),
    "pt_phase": ("Sensed phase", "g"),
}


class _Card(NamedTuple):
    name: str
    cells: list[list[str]]
    notes: list[str]


def settings_sheet(retuning: Retuning, expected: Mapping[str, float], basis: str, scores: list[list[str]]) -> str:
    """`basis` says what the settings were fitted to, and `scores` has the cells of their results, if any."""
    images, inverters = {}, list[_Card]()
    with style.drawing():
        for device, curve in retuning.curves.items():
            inverter = retuning.installed.inverters[device]
            images[str(len(inverters))] = style.to_png(_curve_figure(inverter, curve))
            inverters.append(_inverter_card(inverter, curve, retuning.response_time_s))
    return page.render(
        images,
        "settings.html",
        mark=MARK,
        feeder=retuning.feeder.identity()["name"],
        is_circuit=retuning.feeder.is_unbalanced,
        saves_energy=retuning.feeder.saves_energy,
        basis=basis,
        expected=expected,
        scores=scores,
        inverters=inverters,
        regulators=[_relay_card(relay, new) for relay, new in retuning.relays if relay.is_tap],
        banks=[_relay_card(relay, new) for relay, new in retuning.relays if not relay.is_tap],
    )


def _relay_card(relay: Relay, new: Mapping[str, float]) -> _Card:
    cells, notes = [_HEADINGS], list(relay.notes)
    for name, value in new.items():
        label, spec = _RELAY_SETTINGS[name]
        cells.append([label, format(relay.old[name], spec) if name in relay.old else _UNSTATED, format(value, spec)])
    if abs(relay.volts_per_pu - BASE_V) >= 0.05:
        notes.append(f"With this PT ratio, the nominal voltage reads {relay.volts_per_pu:.1f} V.")
    return _Card(relay.name, cells, notes)


def _inverter_card(inverter: Inverter, curve: Curve, response_time_s: float) -> _Card:
    """An old curve may have any number of points."""
    old = _points(inverter, inverter.old_curve) if inverter.old_curve else []
    new = _points(inverter, curve)
    notes = [f"Its nameplate is {1e3 * inverter.rating_mva:,.5g} kVA.", *inverter.notes]
    if len(old) != len(new):
        notes += [f"The points of its old curve are {'; '.join(old)}."] if old else []
        old = ["see below" if old else _UNSTATED] * len(new)
    cells = [[f"V{point}, Q{point}", *both] for point, both in enumerate(zip(old, new, strict=True), 1)]
    cells.append(["VRef, V", _UNSTATED, f"{BASE_V * curve.vm_pu[1:3].mean():.2f}"])
    cells.append(["Response time, s", _UNSTATED, f"{response_time_s:.3g}"])
    return _Card(inverter.name, [_HEADINGS, *cells], notes)


def _points(inverter: Inverter, curve: Curve) -> list[str]:
    percent = (100 * curve.q_mvar / inverter.rating_mva).round(1) + 0.0
    return [
        f"{BASE_V * vm_pu:.2f} V, {q:+.1f}%".replace("-", "−") for vm_pu, q in zip(curve.vm_pu, percent, strict=True)
    ]


def _curve_figure(inverter: Inverter, new: Curve) -> Figure:
    figure = style.new_figure(2.5)
    axes = figure.subplots()
    lowest_v, highest_v = min(_SHOWN_V[0], BASE_V * new.vm_pu[0]) - 2, max(_SHOWN_V[1], BASE_V * new.vm_pu[-1]) + 2
    for label, curve, look in (("old", inverter.old_curve, "--"), ("new", new, "-")):
        if curve:
            volts, percent = BASE_V * curve.vm_pu, 100 * curve.q_mvar / inverter.rating_mva
            shade = style.colour("tuned_settings") if curve is new else "#707070"
            flat_ends = [0, *volts, 2 * BASE_V], [percent[0], *percent, percent[-1]]
            axes.plot(*flat_ends, look, marker="o", markersize=4, color=shade, label=label)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set(xlim=(lowest_v, highest_v), xlabel="Voltage (V, on a 120 V base)", ylabel="Injected vars (% of kVA)")
    axes.legend(loc="upper right")
    return figure
