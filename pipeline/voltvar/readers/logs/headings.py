"""What a heading such as `bus 17 V (kV)` says, whatever the grid."""

import re
import unicodedata
from dataclasses import dataclass

VOLTAGE, ACTIVE, REACTIVE, POSITION = "V", "P", "Q", "position"
SUBSTATION = r"substation|sub|feeder head|head|source|slack|ext grid|grid|pcc|umspannwerk"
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
_PHASES = {"a": 1, "b": 2, "c": 3, "l1": 1, "l2": 2, "l3": 3, "ab": 1, "bc": 2, "ca": 3}


def words_of(text: str) -> tuple[str, ...]:
    text = re.sub(r"(?<![a-z])p\.u\.?", " pu ", unicodedata.normalize("NFKC", text).casefold())
    text = re.sub(rf"(?<![a-z])(bus|node|bank|cap|trafo|shunt|tap|{DEVICE})(?=\d)", r"\1 ", text)
    text = re.sub(r"(?<![^\W_])([vupq])(ab|bc|ca|[abc]|l[123])n?(?![^\W_])", r"\1 \2", text)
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

    def places(self) -> list[tuple[str, int]]:
        """Each run of words that may name the place, the longest first, and the phase among the others or 0."""
        spare = "|".join([*_WORDS.values(), *_UNITS, *_PHASES, _FILLERS])
        telling = [at for at, word in enumerate(self.words) if not re.fullmatch(spare, word)]
        spans = [
            (first, stop)
            for first in range(min(telling, default=len(self.words) - 1) + 1)
            for stop in range(max([first, *telling]) + 1, len(self.words) + 1)
        ]
        return [
            (" ".join(self.words[a:b]), next((_PHASES[w] for w in self.words[:a] + self.words[b:] if w in _PHASES), 0))
            for a, b in sorted(spans if len(self.words) < 30 else [], key=lambda span: span[0] - span[1])
        ]
