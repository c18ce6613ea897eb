"""Series that are parts of one meter: its tariff registers, and its readings at two intervals."""

import re
from collections.abc import Collection

import numpy as np

from voltvar.files.text import listed
from voltvar.readers.histories.findings import OVERRULE
from voltvar.runtime.types import Array

_TARIFF = (
    r"(?i)(?<![^\W_])(?:(?:tarif+e?|rate|register|zone|fascia)[ _-]?[1-6ab]|[tfp][1-6]|[hn]t|h[pc]|[hn]tarif"
    r"|(?:super[ _-]?)?(?:on|off|mid|semi|part)?[ _-]?peak|shoulder|(?:day|night)(?:time)?|weekend|weekday|evening"
    r"|tag|nacht|dag|dal|piek|normaal|laag|hoog|jour|nuit|natt|nat|d[ií]a|noche|punta|llano|valle|giorno|notte"
    r"|heures[ _](?:pleines|creuses)|(?:hoch|nieder|haupt|neben|tag|nacht)(?:tarif|strom)|high|low|normal|standard"
    r"|tarif+e?|tarief|rate)(?![^\W_])|(?<=[12]\.8\.)[1-6]"
)
_MAY_NAME_A_METER = r"(?i)(?<![^\W_])([tfp]\d|zone.?.|high|low|h[pc])(?![^\W_])"


def merge_tariffs(power_mw: dict[str, Array], units: dict[str, str], keep: Collection[str]) -> list[str]:
    """Series whose names differ only by a tariff, and that take turns, become their sum. Gives the notes."""
    meters, notes = dict[str, list[str]](), []
    for name in power_mw:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-zT\d])(?!Wh)", " ", name)
        stem, count = re.subn(_TARIFF, lambda found: "0" * found[0].isdigit(), spaced)
        if count and name not in keep:
            stem = re.sub(r"([ _/:-])[ _/:-]+", r"\1", re.sub(r"[(\[]\W*[)\]]", "", stem)).strip(" _/:,-")
            meters.setdefault(stem, []).append(name)
    for stem, names in meters.items():
        if len(names) > 1 and len({units[name] for name in names}) == 1:
            parts = np.array([power_mw[name] for name in names])
            if _take_turns(parts, all(re.search(_MAY_NAME_A_METER, name) for name in names)):
                missing, total = np.isnan(parts), np.nansum(parts, axis=0)
                idle_is_zero = np.mean(missing.any(axis=0) & ~missing.all(axis=0)) < 0.2
                total[missing.all(axis=0) | (idle_is_zero & missing.any(axis=0) & (total == 0))] = np.nan
                name = stem if stem and stem not in power_mw else " + ".join(names)
                power_mw[name], units[name] = total, units[names[0]]
                for part in names:
                    del power_mw[part], units[part]
                notes.append(f"{listed(names)} take turns, and are summed as the tariffs of {name!r} ({OVERRULE}).")
    return notes


def _take_turns(parts: Array, needs_proof: bool) -> bool:
    """Two may share the interval in which the tariff changes."""
    present, running = ~np.isnan(parts), np.nan_to_num(parts) != 0

    def changes(active: Array) -> int:
        return int(np.count_nonzero(np.diff(active.argmax(axis=0)[active.sum(axis=0) == 1])))

    shared = running.sum(axis=0) > 1
    if shared.sum() > changes(running) or (shared[1:] & shared[:-1]).sum() > shared.sum() / 10:
        return False
    return not needs_proof or max(changes(present), changes(running)) >= 2


def merge_intervals(power_mw: dict[str, Array], units: dict[str, str], coarse: Collection[str]) -> list[str]:
    """A series of `coarse` that only holds the means of another fills that one's gaps. Gives the notes."""
    notes = []
    for name in coarse:
        means = power_mw[name]
        block = np.cumsum(np.diff(means, prepend=np.nan) != 0) - 1
        for other in (other for other in power_mw if other not in coarse):
            fine = power_mw[other]
            its_means = (np.bincount(block, fine) / np.bincount(block))[block]
            both = ~np.isnan(its_means + means) & (means != 0)
            if both.sum() >= 24 and np.isclose(its_means[both], means[both], rtol=0.03, atol=0).mean() > 0.95:
                power_mw[other] = np.where(np.isnan(fine), means, fine)
                del power_mw[name], units[name]
                notes.append(f"{name!r} is {other!r} at a longer interval, and only fills its gaps ({OVERRULE}).")
                break
    return notes
