"""Fill the status page. Everything goes in as text."""

import math
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import NamedTuple, Self

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined, Template

from voltvar.live.service import OFF_DAY
from voltvar.live.watch.facts import Facts, Voltage

_MOST_ROWS = 16  # more meters than this get a profile of all, and rows only for those that matter most
_ROWS_BESIDE_PROFILE = 8
_WIDEST_AXIS_PU = 0.8, 1.2  # what reads beyond is drawn at the edge, so that one broken meter does not squeeze the rest
_USUAL_LIMITS_PU = 0.95, 1.05
_PADDING_PU = 0.01
_MOST_TICKS = 4
_TICK_STEPS_PU = 0.01, 0.02, 0.05, 0.1, 0.2


class Axis(NamedTuple):
    lowest_pu: float
    highest_pu: float

    @classmethod
    def around(cls, voltages: Sequence[Voltage]) -> Self:
        """It holds all readings and limits."""
        limits = [limit for each in voltages for limit in (each.min_vm_pu, each.max_vm_pu) if limit is not None]
        readings = [each.vm_pu for each in voltages if each.vm_pu is not None]
        lowest, highest = _WIDEST_AXIS_PU
        shown = [min(max(vm_pu, lowest), highest) for vm_pu in (*(limits or _USUAL_LIMITS_PU), *readings)]
        return cls(min(shown) - _PADDING_PU, max(shown) + _PADDING_PU)

    @property
    def ticks_pu(self) -> list[float]:
        step = next(step for step in _TICK_STEPS_PU if self.highest_pu - self.lowest_pu < _MOST_TICKS * step)
        return [step * count for count in range(math.ceil(self.lowest_pu / step), int(self.highest_pu / step) + 1)]

    def percent(self, vm_pu: float) -> float:
        """How far along the axis that voltage lies."""
        share = (vm_pu - self.lowest_pu) / (self.highest_pu - self.lowest_pu)
        return round(100 * min(max(share, 0.0), 1.0), 2)


def page_html(facts: Facts) -> str:
    voltages = facts.decision.voltages if facts.decision else []
    return _template().render(facts=facts, axis=Axis.around(voltages), rows=_rows(voltages), off_day=OFF_DAY)


@cache
def script() -> str:
    return files(__package__).joinpath("refresh.js").read_text(encoding="utf-8")


def _rows(voltages: list[Voltage]) -> list[Voltage]:
    if len(voltages) <= _MOST_ROWS:
        return voltages
    return sorted(voltages, key=lambda each: each.room_pu)[:_ROWS_BESIDE_PROFILE]


@cache
def _template() -> Template:
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(__package__, ""), PackageLoader("voltvar.report", "")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "duration": _duration}
    return environment.get_template("status.html")


def _number(value: float | None, decimals: int = 0) -> str:
    return "–" if value is None else f"{value:z,.{decimals}f}".replace("-", "−")


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
