"""A trial's findings, in words and as JSON."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from datetime import date

from voltvar.files.text import aligned
from voltvar.live.verification.expectation import Expectation
from voltvar.live.verification.findings import LEAST_DAYS, POWER, Findings, Side
from voltvar.live.verification.regression import CONFIDENCE, Estimate
from voltvar.live.verification.trial import LEAST_DATA_SHARE, Omission

_FORMAT, _VERSION = "voltvar.verification", 1
_KW_PER_MW = 1e3
_MOST_DATES = 3
_LONGEST_TRIAL_DAYS = 730
_QUANTITIES = {
    "loss": "the loss, as the sum of the active power at every bus",
    "energy": "the energy that the feeder took, as the substation's active power plus the metered generation",
}
_OMISSIONS: dict[Omission, str] = {
    "shadow": "in shadow mode",
    "too_little_data": f"with readings in less than {LEAST_DATA_SHARE:.0%} of the quarter-hours",
    "partly_off": "partly on and partly off",
    "unmatched": "without a day of the other kind within a week",
}
_VERDICTS = {
    "too_few_days": f"The days are too few for any interval. It takes {LEAST_DAYS} on days and {LEAST_DAYS} off days.",
    "confounded": "There is no interval, because the on days cannot be told from the weekends or the season. "
    "`voltvar verify --schedule DAYS` writes a balanced schedule.",
    "includes_zero": "The interval includes zero: these days are too few to show a saving, or there is none.",
    "saving": "The whole interval lies above zero, so these days show a saving.",
    "increase": "The whole interval lies below zero, so the feeder used more on the on days.",
}


def as_json(findings: Findings, expectation: Expectation | None) -> str:
    measured = {name: each._asdict() if isinstance(each, Estimate) else each for name, each in asdict(findings).items()}
    header = {"format": _FORMAT, "format_version": _VERSION, "confidence": CONFIDENCE}
    content = header | measured | {"expected_by_study": expectation and expectation._asdict()}
    return json.dumps(content, default=date.isoformat, allow_nan=False)


def as_text(findings: Findings, expectation: Expectation | None) -> str:
    paragraphs = [_days(findings), _estimates(findings), _sides(findings), _conclusion(findings, expectation)]
    return "\n\n".join(filter(None, map("\n".join, paragraphs)))


def _days(findings: Findings) -> Iterator[str]:
    if findings.on and findings.off:
        counts = f"{_counted(findings.on.days, 'on day')} and {_counted(findings.off.days, 'off day')}"
        yield f"It compares {counts}, from {findings.first_day} to {findings.last_day}."
        yield f"It measures {_QUANTITIES[findings.quantity]}."
    else:
        yield "The journal has no on and off days to compare yet. `voltvar verify --schedule DAYS` plans some."
    for omission, dates in findings.left_out.items():
        if dates:
            yield f"Left out: {_counted(len(dates), 'day')} {_OMISSIONS[omission]} ({_some(dates)})."
    if dates := findings.mostly_not_in_control:
        yield f"Kept in: {_counted(len(dates), 'on day')} with voltvar mostly not in control ({_some(dates)})."
    if len(findings.methods) > 1:
        yield f"The on days mix several methods: {', '.join(findings.methods)}."


def _estimates(findings: Findings) -> Iterator[str]:
    rows = [
        [name, *(f"{number:,.{decimals}f}" for number in estimate)]
        for name, estimate, decimals in (
            (f"Saving (% of the {findings.quantity})", findings.saving_percent, 2),
            ("Saving (MWh a year, at this rate)", findings.saving_mwh_per_year, 1),
            ("Change of the mean voltage (%)", findings.voltage_change_percent, 2),
            ("CVR factor", findings.cvr_factor, 2),
        )
        if estimate
    ]
    if rows:
        yield aligned([["", "Measured", f"{CONFIDENCE:.0%} interval from", "to"], *rows])


def _sides(findings: Findings) -> Iterator[str]:
    def column(heading: str, side: Side) -> list[str]:
        return [
            heading,
            f"{_KW_PER_MW * side.power_mw:,.1f}",
            f"{side.vm_pu:.4f}",
            f"{side.share_out_of_limits:.2%}",
            f"{side.moves_per_day:.1f}",
            f"{side.share_in_control:.1%}",
        ]

    if findings.on and findings.off:
        power = "Mean loss (kW)" if findings.quantity == "loss" else "Mean power (kW)"
        names = ["As metered", power, "Mean voltage (p.u.)", "Time out of limits", "Moves a day", "Time in control"]
        yield aligned(list(zip(names, column("On days", findings.on), column("Off days", findings.off), strict=True)))


def _conclusion(findings: Findings, expectation: Expectation | None) -> Iterator[str]:
    yield _VERDICTS[findings.verdict]
    if findings.verdict == "too_few_days":
        yield "Their scatter will then tell how many more it takes to show a saving."
    if findings.verdict != "includes_zero":
        return
    if expectation is None:
        yield "The study has no scores to expect a saving from. Four times as many days would halve the interval."
    elif expectation.days_needed is None:
        yield "The study expects no saving from this method either."
    else:
        rounded_days = float(f"{expectation.days_needed:.2g}")
        yield (
            f"The study expects {_KW_PER_MW * expectation.saving_mw:,.1f} kW, which is no measurement. To show that "
            f"with a chance of {POWER:.0%} would take about {rounded_days:,.0f} days in all."
        )
        if expectation.days_needed > _LONGEST_TRIAL_DAYS:
            yield "A saving of that size is too small to be measured with these meters in a trial of any usual length."


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _some(dates: Sequence[date]) -> str:
    more = f" and {len(dates) - _MOST_DATES:,} more" if len(dates) > _MOST_DATES else ""
    return ", ".join(map(str, dates[:_MOST_DATES])) + more
