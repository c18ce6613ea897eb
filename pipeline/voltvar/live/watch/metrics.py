"""The facts as Prometheus metrics.

A label holds only a name from the feeder or the command line, never an alarm's words or a hash. So the number of series
is fixed when the service starts. A value that is unknown is NaN.
"""

import math
from collections.abc import Iterator, Mapping

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from voltvar.live.watch.facts import Decision, Facts

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def metrics_text(facts: Facts) -> str:
    registry = CollectorRegistry()
    registry.register(_FactsCollector(facts))
    return generate_latest(registry).decode()


class _FactsCollector(Collector):
    def __init__(self, facts: Facts) -> None:
        self._facts = facts

    def collect(self) -> Iterator[Metric]:
        facts = self._facts
        run = {"feeder": facts.feeder, "mode": facts.mode, "method": facts.method}
        yield InfoMetricFamily("voltvar", "What the service runs", value=run)
        yield CounterMetricFamily("voltvar_decisions", "Since the service started", value=facts.decisions)
        yield _gauge("in_control", "1 while voltvar's commands are in force", facts.in_control)
        yield _gauge("period_seconds", "The time between two decisions", facts.period_s)
        yield _gauge("decision_age_seconds", "The time since the last decision", facts.age_s)
        yield _gauge("decision_overdue", "1 once the last decision's commands have expired", facts.is_overdue)
        yield _gauge("alarms", "How many alarms stand", len(facts.alarms))
        drift_score = facts.drift.score if facts.drift else None
        yield _gauge("drift_score", "How far the model is off the readings. The alarm comes at 1", drift_score)
        if facts.decision:
            yield _gauge("cycle_seconds", "How long the last cycle took", facts.decision.cycle_s)
            yield from _of_voltages(facts.decision)
            yield from _of_controls(facts.decision)
            yield from _of_moves(facts.decision)


def _of_voltages(decision: Decision) -> Iterator[Metric]:
    for name, field, summary in (
        ("voltage_pu", "vm_pu", "Each meter's voltage"),
        ("voltage_min_pu", "min_vm_pu", "Its lower limit"),
        ("voltage_max_pu", "max_vm_pu", "Its upper limit"),
    ):
        yield _gauges(name, summary, "meter", {each.meter: getattr(each, field) for each in decision.voltages})
    outside = sum(each.room_pu < 0 for each in decision.voltages)
    yield _gauge("voltages_out_of_limits", "How many meters read outside their limits", outside)


def _of_controls(decision: Decision) -> Iterator[Metric]:
    for unit in ("kvar", "position"):
        controls = [each for each in decision.controls if each.unit == unit]
        readings = {each.name: each.reading for each in controls}
        commands = {each.name: each.command for each in controls}
        yield _gauges(f"reading_{unit}", "What each control read before the decision", "control", readings)
        yield _gauges(f"command_{unit}", "What it was sent, or would have been sent", "control", commands)
    failed = {each.name: each.outcome == "failed" for each in decision.controls}
    yield _gauges("command_failed", "1 if its last command was not taken", "control", failed)


def _of_moves(decision: Decision) -> Iterator[Metric]:
    if decision.budget:
        made = {each.name: each.made for each in decision.caps}
        left = {each.name: each.left for each in decision.caps}
        yield _gauges("moves_today", "Of each tap changer and bank", "control", made)
        yield _gauges("moves_left", "Until its daily cap", "control", left)
        yield _gauge("budget_moves_left", "Of the day's budget for all taps and banks", decision.budget.left)


def _gauge(name: str, summary: str, value: float | None) -> Metric:
    return GaugeMetricFamily(f"voltvar_{name}", summary, value=math.nan if value is None else value)


def _gauges(name: str, summary: str, label: str, values: Mapping[str, float | None]) -> Metric:
    family = GaugeMetricFamily(f"voltvar_{name}", summary, labels=[label])
    for key, value in values.items():
        family.add_metric([key], math.nan if value is None else value)
    return family
