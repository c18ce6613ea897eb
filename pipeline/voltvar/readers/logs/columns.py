"""What each column of a log is for: a time, a label, a unit, a value or a quality."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from voltvar.config.inputs import LogColumn
from voltvar.readers.histories import numbers
from voltvar.readers.histories.block import Block, texts
from voltvar.readers.histories.layout import Layout, is_identity, says
from voltvar.readers.histories.sheet import Sheet
from voltvar.readers.histories.units import is_unit_heading
from voltvar.readers.logs import quality
from voltvar.readers.logs.headings import POSITION, Heading
from voltvar.runtime.types import Array

STATES = {"on": 1.0, "closed": 1.0, "true": 1.0, "ein": 1.0, "off": 0.0, "open": 0.0, "false": 0.0, "aus": 0.0}
_VALUE = r"values?|val|wert|messwert|reading"
_TAG = r"(?i)tag|point|phase"
_HARMLESS = r"(?i)remarks?|comments?|notes?|annotations?|bemerkung(en)?|kommentar|table"  # InfluxDB numbers its tables
_RATING = r"level|nominal|rated|rating|base|class"
_STATISTIC = r"min|minimum|max|maximum|mean|avg|average|std|count|samples|interval|duration|ms|milliseconds?"
_QUALITY = r"quality|qual|validity|valid|flags?|qualität|güte|status ?code|qds|qc"
_STATUS = r"status|state|sts|stat"
_FILLERS = r"is|was|has|data|opc|ua|da|code|bits?|detail"
_MOST_CODES = 8  # different ones in the first rows of a column that its heading does not explain


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of a sheet by their uses. Those of quality are among the layout's labels too."""

    sheet: Sheet
    block: Block
    layout: Layout
    qualities: dict[int, list[int]]  # for each column of quality, the positions in `layout.values` that it rates

    def job(self, column: int) -> str:
        """What a column of quality says, without the series that it says it of: `quality` for `Farm V quality`."""
        rated = [self.block.heading(self.layout.values[position]) for position in self.qualities[column]]
        subject = {word for heading in rated for word in _subject(heading)}
        words = re.findall(r"\w+", _spaced(_without_brackets(self.block.heading(column))).casefold())
        return " ".join(word for word in words if word not in subject)


def dealt(sheet: Sheet, uses: Sequence[LogColumn] = ()) -> Table:
    """Give each column its use, by its heading, its first rows and what the user says of it in `uses`."""
    block = Block.find(sheet)
    layout = Layout.find(block, sheet.source)
    if layout.across is not None:
        return Table(sheet, block, layout, {})
    layout = replace(layout, values=[], labels=[], units=[])
    means = {use.name: use.means for use in uses}
    qualities = list[int]()
    for column in sorted(set(range(block.width)) - set(layout.time.values())):
        heading, meaning = block.heading(column), means.get(block.heading(column))
        is_text, has_readings = _holds_text(block, column), _readings(block, column).any()
        if quality.stated_good(meaning) or (not meaning and is_quality(block, column)):
            qualities.append(column)
        elif block.kinds[:, column].all() or not (heading or is_text or column):
            continue  # another time, or the rows' numbers
        elif re.fullmatch(_HARMLESS, heading):
            continue
        elif is_unit_heading(heading) and not has_readings:
            layout.units.append(column)
        elif (is_text and not re.fullmatch(f"(?i){_VALUE}", heading)) or _names_series(heading):
            layout.labels.append(column)
        else:
            layout.values.append(column)
    if not layout.values:  # then the column of states is what was logged
        states = [column for column in qualities if re.fullmatch(f"(?i){_STATUS}", block.heading(column))]
        states = [column for column in states if _readings(block, column).any()] or states
        layout.values = sorted(states, key=lambda column: len(set(block.cells[:, column])))[-1:]
        qualities = [column for column in qualities if column not in layout.values]
    unexplained = [column for column in _unexplained_codes(block, layout) if not means.get(block.heading(column))]
    layout.values = [column for column in layout.values if column not in unexplained]
    qualities = sorted(qualities + unexplained)
    layout.labels += qualities
    return Table(sheet, block, layout, {column: _rated(block, column, layout, qualities) for column in qualities})


def holds_values(block: Block, column: int) -> bool:
    """Whether its first rows have readings, and not names or codes of quality."""
    is_other = _names_series(block.heading(column)) or is_quality(block, column)
    return bool(_readings(block, column).any()) and not is_other


def is_quality(block: Block, column: int) -> bool:
    """Whether the column says how far values can be trusted."""
    heading, cells = block.heading(column), texts(block.cells[:, column])
    fractions = numbers.matches(cells, r"\d[.,]\d*[1-9]\d*(\s|$)") & ~numbers.matches(cells, quality.GROUPED)
    if fractions.any() and not says(heading, "percent|pct"):
        return False  # a code is a whole number
    if says(heading, _QUALITY):
        return True
    if says(heading, f"{_STATUS}|{quality.FLAGS}"):  # `bank 1 status` and `breaker fault` are series of their own
        subject = _subject(heading)
        if not subject or any(_is_about(block.heading(other), subject) for other in range(block.width)):
            return True
    if _readings(block, column).any() or _names_series(heading):
        return False
    filled = ~numbers.are_missing(cells)
    return bool(quality.are_verdicts(cells).sum() > filled.sum() / 2)


def _names_series(heading: str) -> bool:
    return bool(re.fullmatch(_TAG, heading)) or (is_identity(heading) and len(heading.split()) < 3)


def _readings(block: Block, column: int) -> Array:
    """Which of its first cells are a number, with or without a unit, or the state of a switch."""
    cells = block.cells[:, column]
    found = block.numeric[:, column] | np.isin([cell.lower() for cell in cells], list(STATES))
    return found if says(block.heading(column), _RATING) else found | numbers.are_quantities(texts(cells))


def _holds_text(block: Block, column: int) -> bool:
    cells, readings = texts(block.cells[:, column]), _readings(block, column)
    words = ~numbers.are_missing(cells) & ~numbers.are_known_statuses(cells) & ~readings
    return bool(words.sum() > readings.sum())


def _without_brackets(heading: str) -> str:
    """Also without the number that pandas gives to a repeated heading, as in `Good.1`."""
    return re.sub(r"[(\[].*?[)\]]|(?<=[A-Za-z])\.\d+$", " ", heading)


def _spaced(heading: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", heading)


def _subject(heading: str) -> list[str]:
    """The words of a heading that name its series: `farm` and `v` of both `Farm V (kV)` and `Farm V.IsGood`."""
    bare = _spaced(_without_brackets(heading))
    bare = re.sub(
        rf"(?i)\b({_QUALITY}|{_STATUS}|{quality.FLAGS}|{_VALUE}|{_FILLERS}|k ?(v|w|var)|m(w|var))\b", " ", bare
    )
    return re.findall(r"\w+", bare.casefold())


def _is_about(heading: str, subject: list[str]) -> bool:
    """Whether it heads the measured values of that subject."""
    if _subject(heading) != subject or says(heading, f"{_QUALITY}|{_STATUS}|{quality.FLAGS}"):
        return False
    return says(heading, _VALUE) or Heading.of(" ".join(subject)).quantity not in (None, POSITION)


def _unexplained_codes(block: Block, layout: Layout) -> list[int]:
    """In rows of time, tag and value, a further column of a few codes may be a quality, whatever its heading."""
    named = [column for column in layout.values if re.fullmatch(rf"(?i)_?({_VALUE})", block.heading(column))]
    if len(named) != 1 or not layout.labels:
        return []
    found = []
    for column in sorted(set(layout.values) - set(named)):
        heading, cells = block.heading(column), set(block.cells[:, column]) - {""}
        are_codes = all(re.fullmatch(r"(?i)-?\d+|true|false", cell) for cell in cells)
        if are_codes and 0 < len(cells) <= _MOST_CODES and not says(heading, _STATISTIC):
            found.append(column)
    return found


def _rated(block: Block, column: int, layout: Layout, qualities: list[int]) -> list[int]:
    """The positions of the values that a column of quality rates: those it names, or all, or its neighbour."""
    subject = _subject(block.heading(column))
    named = [at for at, value in enumerate(layout.values) if subject and _subject(block.heading(value)) == subject]
    if named:
        return named
    values_before = np.searchsorted(layout.values, qualities)
    if len(set(values_before)) == 1 or len(layout.values) == 1:
        return list(range(len(layout.values)))
    stands_first = values_before[0] == 0 and values_before[-1] < len(layout.values)
    own = int(values_before[qualities.index(column)])
    return [own if stands_first else max(own - 1, 0)]
