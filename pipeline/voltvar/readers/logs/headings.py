"""What a heading such as `bus 17 V (kV)` says, whatever the grid."""

import re
import unicodedata
from dataclasses import dataclass

VOLTAGE, ACTIVE, REACTIVE, POSITION = "V", "P", "Q", "position"
SUBSTATION = r"substation|sub|feeder head|head|source|slack|ext grid|grid|pcc|umspannwerk"
HEAD = rf"(?:bus )?(?:{SUBSTATION})(?: ?(?:{SUBSTATION}|bus))*"  # such as `source bus`
DEVICE = r"inverter|inv|pv|svc|statcom|der|device|plant|pvsystem|generator|gen|wechselrichter"
# In small letters: each one's quantity, spelling and size in MW, MVAr or kV. A voltage in p.u. or % has none.
_UNITS = {
    **{f"{p.lower()}w": (ACTIVE, f"{p}W", size) for p, size in (("", 1e-6), ("k", 1e-3), ("M", 1.0))},
    **{f"{p.lower()}var": (REACTIVE, f"{p}var", size) for p, size in (("", 1e-6), ("k", 1e-3), ("M", 1.0))},
    **{"kv": (VOLTAGE, "kV", 1.0), "v": (VOLTAGE, "V", 1e-3), "pu": (VOLTAGE, "p.u.", 0.0), "%": (VOLTAGE, "%", 0.0)},
}
_WORDS = {
    REACTIVE: r"q|reactive|blindleistung",
    ACTIVE: r"p|active|real|wirkleistung",
    VOLTAGE: r"v|u|vm|vrms|v(ll|ln)|volts?|voltage|spannung",
    POSITION: r"pos|position|tap|taps|steps?|state|status|stufe|stellung",
}
_FILLERS = (
    r"power|magnitude|mag|rms|avg|average|mean|value|val|meas|measured|reading|actual|output|out|total|net|at|of|in|to"
    r"|ll|ln|l|n|line|neutral|phase|ph|base|120|120v|secondary|setpoint|set|point|sp|meter|flow|changer"
)
_FOREIGN = r"[km]?(va|wh|varh|vah)|ka|amps?|current|hz|frequency|deg|angle|pf|thd|temp|temperature|min|max|limit"
Phases = tuple[int, ...]  # none, one, or the two that a line-to-line voltage lies between, in ascending order
_PHASES: dict[str, Phases] = {
    **{word: (phase,) for phase, letter in enumerate("abc", 1) for word in (letter, f"l{phase}")},
    **dict.fromkeys(("ab", "ba", "l12", "l21", "l1l2", "l2l1"), (1, 2)),
    **dict.fromkeys(("bc", "cb", "l23", "l32", "l2l3", "l3l2"), (2, 3)),
    **dict.fromkeys(("ca", "ac", "l31", "l13", "l3l1", "l1l3"), (1, 3)),
}
# Other ways to write a line-to-line voltage. `V_12` by itself is that of bus 12.
_BETWEEN = r"(?<![^\W_])([vu])([123])[-_]?(?!\2)([123])(?![^\W_])", r"(?<=\w[ _.])([vu])_([123])(?!\2)([123])(?![^\W_])"
_LETTERED = {"ry": "ab", "yb": "bc", "br": "ca", "rs": "ab", "st": "bc", "tr": "ca"}
_TOTAL = (
    r"(?<![^\W_])([pq]|[km]?w|[km]?var)?"
    r"((3|three)[ _-]?(ph|phases?|φ|ø)(?![ _]?[abc123]\b)|3p|tot|total|sum|summe|gesamt|ges|σ|abc|l123)(?![^\W_])"
)


def words_of(text: str) -> tuple[str, ...]:
    text = re.sub(r"(?<![a-z])p\.u\.?", " pu ", unicodedata.normalize("NFKC", text).casefold())
    text = re.sub(rf"(?<![a-z])(bus|node|bank|cap|trafo|shunt|tap|{DEVICE})(?=\d)", r"\1 ", text)
    for pattern in _BETWEEN:
        text = re.sub(pattern, r"\1 l\2\3", text)
    text = re.sub(
        rf"(?<![^\W_])([vu])({'|'.join(_LETTERED)})(?![^\W_])", lambda found: f"{found[1]} {_LETTERED[found[2]]}", text
    )
    text = re.sub(rf"(?<![^\W_])([vupq])({'|'.join(_PHASES)})n?(?![^\W_])", r"\1 \2", text)
    return tuple(re.findall(r"[^\W_]+|%", text))


@dataclass(frozen=True)
class Heading:
    words: tuple[str, ...]
    quantity: str | None
    unit: str | None = None
    size: float = 0.0  # of the unit

    @classmethod
    def of(cls, text: str) -> "Heading":
        """A unit counts more than a word, and later ones more than earlier ones."""
        words = words_of(text)
        if re.search(rf"\b({SUBSTATION})\b", " ".join(words)):
            words = words_of(re.sub(_TOTAL, r"\1 total ", text.casefold()))
        if any(re.fullmatch(_FOREIGN, word) for word in words) or re.search(r"(?i)\b(i|s)\b.*[(\[]a[)\]]", text):
            return cls(words, None)
        named = [each for word in reversed(words) for each, pattern in _WORDS.items() if re.fullmatch(pattern, word)]
        is_volts = re.search(r"(?i)[(\[]\W*(120 ?)?v(olts?)?\b|\bvolts\b|120 ?v", text) or words.count("v") > 1
        units = [word for word in reversed(words) if word in _UNITS and word != "v"] + ["v"] * bool(is_volts)
        if not units or (units[0] in ("pu", "%") and VOLTAGE not in named):
            return cls(words, named[0] if named else None)
        return cls(words, *_UNITS[units[0]])

    def names_a(self, pattern: str) -> bool:
        return bool(re.search(rf"\b({pattern})\b", " ".join(self.words)))

    def places(self) -> list[tuple[str, Phases]]:
        """Each run of words that may name the place, the longest first, and the phases among the other words."""
        spare = "|".join([*_WORDS.values(), *_UNITS, *_PHASES, _FILLERS])
        telling = [at for at, word in enumerate(self.words) if not re.fullmatch(spare, word)]
        spans = [
            (first, stop)
            for first in range(min(telling, default=len(self.words) - 1) + 1)
            for stop in range(max([first, *telling]) + 1, len(self.words) + 1)
        ]
        return [
            (" ".join(self.words[a:b]), _phases(self.words[:a] + self.words[b:]))
            for a, b in sorted(spans if len(self.words) < 30 else [], key=lambda span: span[0] - span[1])
        ]

    def voltage_places(self) -> set[str]:
        """The names of what a circuit needs rows for, if this is a voltage: a bus, or two phases as in `farm 1 2`."""
        found = set[str]()
        for place, phases in self.places() if self.quantity == VOLTAGE else ():
            names = {place, re.sub(r"^(bus|node) ", "", place)}
            found |= names | {re.sub(r" [123]$", "", name) for name in names}
            if len(phases) == 2:
                place = f"{place} {phases[0]} {phases[1]}"
            if re.search(r" [123] [123]$", place):
                found.add(re.sub(rf"^(bus|node|{DEVICE}) ", "", place))
                found |= {place, re.sub(rf"^{HEAD}(?= [123] [123]$)", "substation", place)}
        return found


def _phases(words: tuple[str, ...]) -> Phases:
    return tuple(sorted({phase for word in words for phase in _PHASES.get(word, ())}))
