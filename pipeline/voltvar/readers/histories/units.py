"""Units in headings, cells and notes."""

import re
from collections.abc import Iterable

OTHER = "other"  # stated, but no active power or energy
_POWER = r"power|leistung|load|usage|demand|consumption|energy|output|production|generation|import|export"
_WORDS = (
    (r"(?i)(?<=[(\[])([kmg]) (?=wh?[)\]])", r"\1"),
    (r"(?<=[a-z])(?=(Kilo|Mega)[Ww]att)", " "),
    (r"(?i)kilo-?(?=watt)", "k"),
    (r"(?i)mega-?(?=watt)", "M"),
    (r"(?i)watts?[- _]?(?:hours?|stunden?)", "Wh"),
    (r"(?i)\b([km]?)watts?\b", r"(\1W)"),
    (r"(?<=W)[.·*]h\b", "h"),
    # Run into the heading: PeakWh, loadMw, PVkW, usagekwh, kWhDelivered
    (r"(?i)(peak|work|bank|tank|rack|block|park|week)(?=wh?(?-i:(?![a-z])))", r"\1 "),
    (r"(?<=[a-z]{2})(?=kW|KW|MW|GW)|(?<=[A-Z])(?=kW|kVA|[KM]wh?(?![a-z]))|(?<=\d)(?=[KM]wh?(?![a-z]))", " "),
    (r"(?<=[a-z])(?<!(?<![A-Za-z])[kmg])(?=(?:[KMG][Ww][Hh]?|Wh?|[kKM]V[Aa][Rr]?h?|[KM]var?h?)(?![a-z]))", " "),
    (r"(?<=[a-z])(Watts?)(?![a-z])", r" (W) "),
    (rf"(?i)(?<=[a-z])(?=kwh(?![a-z]))|({_POWER})(?=[km](?:wh?|var?h?)(?![a-z]))", r"\1 "),
    (r"(?<![A-Za-z])([kKMG][Ww]h?|mwh?|[Ww]h|[kKM]V[Aa][Rr]?h?|[kKM]var?h?)(?=[A-Z][a-z]|L[123])", r"\1 "),
    (r"(?i)(?<![^\W_])(L[123]|phase[ _]?[abc123])(?![^\W_])", ""),
)
_UNIT = r"(?i)(?<![^\W_])(?P<prefix>[kmg]?)w(?P<hours>h?)(?![^\W_])(?P<per> ?/ ?[^\W\d]+)?"
_FOREIGN = (
    r"(?i)(?<![^\W_])[km]?va(rh?|h)?(?![^\W_])|(eur|usd|gbp|chf|ct|\bp|\bc|[€$£]|co2\w*|\bg) ?/ ?[km]wh|wh? ?/ ?(m|kwp)"
    r"|((?<![^\W_])per|(?-i:Per)|eur|usd|gbp|chf|cents?|^(unit)?(price|preis|cost))[ _]+[km]w[hp]?(?![^\W_])"
    r"|(?-i:PerKwp)"
    r"|[(\[] ?(k?v|k?a|hz|%|.?°.?|deg.*|c|k|m/s|m.?3|eur|usd|[€$£]|[km]?wp|p\.?u\.?) ?[)\]]|^(kv|hz|%|°c|m/s|m.?3)$"
)
_NO_POWER = (
    r"(?i)(?<![^\W_])(costs?|price|preis|rrp|temp|temperat\w+|voltage|spannung|frequen\w+|irradiance|reactive"
    r"|status|quality|flag|valid\w*|latitude|longitude|amps?|amperes?|volts|power.?factor|^[IU][ _]?L[123]"
    rf"|current(?!.*({_POWER})))(?![^\W_])"
)
PHASE = r"[(\[] ?[ABCabc] ?[)\]]"
_UNIT_WORD = r"(?i)\b(units?|uom|(ma(ß|ss))?einheit|eenheid|unit[éeà]|unidade?|enhe[dt])\b"
_VAR = r"(?i)(?<![^\W_])(?:([kmg])var|var(?=[.·* ]?h(?![^\W_]))|(?<=[(\[])var(?=[)\]])|^var$)(?:[.·* ]?(h))?(?![^\W_])"
_PER_MW = {"": 1e6, "k": 1e3, "M": 1.0, "G": 1e-3}


def find_unit(text: str) -> str | None:
    """`kW`, `MWh` and the like, `OTHER`, or `None` if the text does not say. Brackets count most."""
    if _names_phase(text):
        text = re.sub(PHASE, " ", text)
    for pattern, replacement in _WORDS:
        text = re.sub(pattern, replacement, text)
    if re.search(_FOREIGN, text.strip()):
        return OTHER
    found: dict[bool, str | None] = {}
    for match in re.finditer(_UNIT, text):
        before, after = text[: match.start()], text[match.end() :]
        bracketed = bool(re.search(r"[(\[][^)\]]*$", before))
        introduced = re.search(rf"(?i)(^|[(\[_/:=,|]|\bin|{_POWER}|{_UNIT_WORD[4:]})\s*$", before)
        if match[0] in "Ww" and not (introduced and not re.match(r"\.?[ _-]?\w", after)):
            continue  # an initial, or west
        parted = not match["prefix"] and re.search(r"(?<![^\W_])[kKMG] $", before)  # `K Wh`: a prefix, or a name
        hours = match["hours"] and not re.fullmatch(r"(?i) ?/ ?h(our)?", match["per"] or "")
        unit = f"{match['prefix'].upper().replace('K', 'k')}W{'h' if hours else ''}"
        scaled = re.search(r"[(\[]\D{0,3}[\d.,^ ]*\d ?$", before)  # as in (1000 kW)
        found[bracketed] = None if scaled or parted or match[0].startswith("mW") else unit
    return found.get(True, found.get(False))


def find_any_unit(text: str) -> str | None:
    """As `find_unit`, but a unit of reactive power or energy, such as `kvar` or `Mvarh`, is not `OTHER`."""
    if (unit := find_unit(text)) != OTHER:
        return unit
    text = text.replace("VARh", "VArh")  # or its `Rh` would be taken for the next word
    for pattern, replacement in _WORDS:
        text = re.sub(pattern, replacement, text)
    if re.search(r"(?i)[(\[][kmg]?wh?[)\]]", text):  # as in `Bank 300 kvar (kW)`
        return OTHER
    as_active, count = re.subn(_VAR, lambda var: f"{(var[1] or '').upper()}W{'h' * bool(var[2])}", text.strip())
    unit = find_unit(as_active) if count else None
    return unit.replace("W", "var") if unit else OTHER


def is_reactive(unit: str | None) -> bool:
    return "var" in (unit or "")


def is_energy(unit: str | None) -> bool:
    """Whether it is one of energy, active or reactive, per interval or on a counter."""
    return (unit or "").removesuffix("-counter").endswith("h")


def _names_phase(text: str) -> bool:
    """Whether `(A)` or `(C)` is a phase, as in `Energy Wh (A)`, and no unit, as in `Pump 90 kW (A)`."""
    if (rest := re.sub(PHASE, " ", text)) == text or re.search(r"(?i)\b\d[\d.]+ ?[km]w\b", rest):
        return False
    if names_no_power(rest) and re.search(r"(?i)\d ?[km]w", rest):
        return False
    return bool(find_unit(rest) or (re.search(r"(?i)power|energ|leistung", rest) and not names_no_power(rest)))


def is_unit(cell: str) -> bool:
    """Whether the cell holds a unit and nothing else."""
    return bool(re.fullmatch(r"(in )?[(\[]?[^\s()\[\]_]{1,5}[)\]]?", cell)) and find_unit(cell) is not None


def is_unit_heading(cell: str) -> bool:
    return bool(re.search(_UNIT_WORD, cell.replace("_", " ")))


def names_no_power(heading: str) -> bool:
    heading = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return bool(re.search(_NO_POWER, heading)) and not re.search(r"(?i)(low|medium|high).voltage", heading)


def without_unit(heading: str) -> str:
    """`Load [kW]` as `Load`."""
    kept = re.findall(PHASE, heading) if _names_phase(heading) else []
    bare = re.sub(r"[(\[][^()\[\]]*[)\]]", lambda m: " " if is_unit(m[0]) and m[0] not in kept else m[0], heading)
    return " ".join(bare.split()).strip(" |,") or heading


def unit_in_notes(name: str, notes: Iterable[list[str]]) -> str | None:
    """From a line such as `P: PV power (W)` or `time in UTC, electricity in kW`."""
    pattern = rf"(?i)(?:^|[#,;:])\s*{re.escape(name)}\s*(?:[:=(\[]|- |in )([^,;]*)"
    for row in notes if name else ():
        found = re.search(pattern, (":" if len(row) == 2 else ",").join(row))
        if found and (unit := find_any_unit(f"({found[1]})")):
            return unit
    return None


def units_of_notes(notes: Iterable[list[str]]) -> set[str]:
    """The units that notes give to all values. That of a figure in them, such as a plant's size, is not one."""
    found, stated = set[str | None](), set[str | None]()
    above: list[str] = []
    for row in notes:
        cells = [cell for cell in row if cell]
        if len(row) == len(above):  # a table of facts, with its own headings
            stated |= {
                find_any_unit(cell) for cell, heading in zip(row, above, strict=True) if is_unit_heading(heading)
            }
        above = row
        figures = [bool(re.fullmatch(r"[-+]?\d[\d.,' ]*(e[+-]?\d+)?", cell)) for cell in cells]
        for position, cell in enumerate(cells):
            text = re.sub(r"(?i)\d ?[kmg]?wh?\b|[(\[]\w+[)\]] ?[:=]\s*\d.*", "", cell)
            if is_unit_heading(cell) or (position and is_unit_heading(cells[position - 1])):
                stated.add(find_any_unit(text))
            elif not any(figures[max(position - 1, 0) : position + 2]):
                found.add(find_any_unit(text))
    active = {unit for unit in (stated - {None} or found) if unit and unit != OTHER and not is_reactive(unit)}
    return active or {unit for unit in (stated - {None} or found) if unit and is_reactive(unit)}


def per_mw(unit: str) -> float:
    """How many of the unit make a MW, a MWh, a Mvar or a Mvarh."""
    return _PER_MW.get(re.split("W|var", unit)[0], 1.0) if unit else 1.0
