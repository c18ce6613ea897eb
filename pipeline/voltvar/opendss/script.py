"""From an OpenDSS script to the commands that define its circuit.

A script is a program, which can run others, load libraries and write files. So no line of it reaches the engine.
Each is taken apart, and what is known to be harmless is written anew, with every name spelled out.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltvar.errors import InputError
from voltvar.files.text import listed, read_text
from voltvar.opendss.engine import properties, vocabulary
from voltvar.opendss.sources import SCRIPTS, Refusal, Sources, within
from voltvar.opendss.syntax import Field, command, fields, quoted, spelled_out, statements

CONTROLS = ("regcontrol", "capcontrol")
OTHER_CONTROLS = ("swtcontrol", "fuse", "relay", "recloser", "invcontrol", "expcontrol", "storagecontroller")
PLANTS, UNMODELLED = ("pvsystem", "generator", "storage"), ("isource", "indmach012", "vccs", "upfc", "vsconverter")
BRANCHES = ("line", "transformer", "autotrans", "reactor", "capacitor", "fault")
_DATA = ("linecode", "linegeometry", "linespacing", "wiredata", "cndata", "tsdata", "xfmrcode")
_CLASSES = {"vsource", "load", "loadshape", "xycurve", "tcc_curve", *_DATA, *BRANCHES}
_CLASSES |= {*CONTROLS, *OTHER_CONTROLS, *PLANTS, *UNMODELLED}
# No steady state depends on these classes, or on the properties that name them or ask for a file.
_IDLE_CLASSES = {"monitor", "energymeter", "sensor", "tshape", "priceshape", "growthshape", "spectrum", "dynamicexp"}
_IDLE = {"spectrum", "growth", "tyearly", "tdaily", "tduty", "debugtrace", "eventlog", "dynamiceq", "dynout"}
_IDLE |= {"userdata", "shaftdata", "dynadata", "memorymapping"}
_LIBRARIES, _FILES = ("usermodel", "shaftmodel", "dynadll"), ("csvfile", "sngfile", "dblfile", "pqcsvfile")
_SHAPE_KEPT = ("useactual", "pmax", "qmax", "pbase", "qbase", "like")
_PLAIN_COMMANDS = ("enable", "disable", "open", "close", "setkvbase")
_BARE_COMMANDS = ("clear", "calcvoltagebases", "makebuslist", "setloadandgenkv")
_REWORKING = ("reduce", "allocateloads", "estimate", "reconductor", "rephase", "remove", "makeposseq", "obfuscate")
_OPTIONS = """
    voltagebases defaultbasefrequency basefrequency frequency loadmult genmult controlmode maxcontroliter maxiterations
    tolerance earthmodel loadmodel cktmodel allowduplicates longlinecorrection allocationfactors cfactors
"""
_MAX_DEPTH, _MAX_COMMANDS, _MAX_LINE = 30, 1_000_000, 5_000_000


class Command(NamedTuple):
    text: str
    place: str  # the file and the line
    element: str = ""  # `class.name`, if it defines or edits one


@dataclass
class Script:
    commands: list[Command] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)

    @property
    def notes(self) -> list[str]:
        words = [f"{word} ({count})" if count > 1 else word for word, count in self.skipped.most_common()]
        return [f"Skipped, as they define no circuit: {listed(words, 20)}."] * bool(words)

    def place_of(self, element: str) -> str:
        return next((each.place for each in self.commands if each.element == element.lower()), self.commands[0].place)


def read_script(path: Path) -> Script:
    reader = _Reader()
    try:
        reader.read(reader.sources.noted(path))
    except Refusal as error:
        raise InputError(f"{path}: {error}.") from None
    if not any(each.element == "vsource.source" for each in reader.script.commands):
        raise InputError(f"{path} defines no circuit. Give the master file, which has the line `New Circuit`.")
    reader.script.files = list(reader.sources.files)
    return reader.script


def checked_commands(lines: Iterable[str], source: str) -> list[str]:
    """Those of a stored circuit, which anyone may have edited."""
    (reader := _Reader()).take("\n".join(lines), source, None)
    return [each.text for each in reader.script.commands]


class _Reader:
    def __init__(self) -> None:
        self.script, self.sources, self._open = Script(), Sources(), list[Path]()
        self._variables, self._active, self._place = dict[str, str](), "", ""
        self._folder: Path | None = None
        self._peak_at, self._points = dict[str, int](), dict[str, int]()  # by load shape

    def read(self, path: Path) -> None:
        if path.resolve() in self._open or len(self._open) >= _MAX_DEPTH:
            raise Refusal(f"{path.name!r} leads back to itself, or lies {_MAX_DEPTH} files deep. Remove this line")
        self._open.append(path.resolve())
        self.take(read_text(path), str(path), path.parent)
        self._open.pop()

    def take(self, text: str, source: str, folder: Path | None) -> None:
        self._folder = folder
        for number, line in statements(text):
            self._place = place = f"{source}, line {number}"
            try:
                if len(line) > _MAX_LINE or len(self.script.commands) > _MAX_COMMANDS:
                    raise Refusal("the line or the script is longer than any circuit needs. Cut out a feeder")
                if given := list(fields(line)):
                    self._statement(given)
            except (Refusal, ValueError, OSError) as error:
                raise InputError(f"{place}: {str(error).rstrip('.')}.") from None

    def _statement(self, given: list[Field]) -> None:
        (name, word), rest = given[0], given[1:]
        if name:  # as in `Load.a.kW=5`, or `kW=5` for the active element
            owner, _, own = name.rpartition(".")
            element = self._element(owner) if owner else self._active
            return self._edit("edit", element, [(own, word), *rest])
        verb, first = (
            spelled_out(word, vocabulary()[0]),
            self._filled(rest[0][1]) if rest and word.lower() != "var" else "",
        )
        if word.startswith("~") and len(word) > 1:
            raise Refusal("a space must follow the ~. Add it")
        if verb is None:
            shown = f"{word!r} " if re.fullmatch(r"[A-Za-z]{1,20}", word) else "this "
            raise Refusal(f"{shown}is no command of OpenDSS. Mend the line, or put a ! in front of it")
        if verb in ("new", "edit", "batchedit", "select"):
            self._active = self._element(first)
            self._edit("edit" if verb == "select" else verb, self._active, [] if verb == "select" else rest[1:])
        elif verb in ("more", "m", "~"):
            self._edit("edit", self._active, rest)
        elif verb in ("redirect", "compile"):
            folder = self._folder
            self.read(self._script_file(first))
            self._folder = self._folder if verb == "compile" else folder
        elif verb in ("set", "solve"):
            self._set(rest)
            self._emit("solve" * (verb == "solve"))
        elif verb == "cd":
            self._set([("datapath", first)])
        elif verb == "var":
            self._variables |= {name.lower(): self._filled(value) for name, value in rest if name}
        elif verb in (*_BARE_COMMANDS, "clearall"):
            self._emit(verb.removesuffix("all"))
        elif verb in _PLAIN_COMMANDS:
            if verb == "setkvbase" or self._element(first).partition(".")[0] in _CLASSES:
                self._emit(
                    command(verb, [(self._name(name), self._plain(self._filled(value))) for name, value in rest])
                )
        elif verb in _REWORKING:
            raise Refusal(
                f"voltvar does not run {verb}. Run the script in OpenDSS, and give what `Save Circuit` writes"
            )
        else:
            self.script.skipped[verb] += 1

    def _script_file(self, name: str) -> Path:
        bare = self._folder is not None and not within(name, self._folder).is_file() and "." not in Path(name).name
        return self.sources.find(name + ".dss" * bare, self._folder, SCRIPTS)

    def _emit(self, text: str, element: str = "") -> None:
        self.script.commands += [Command(text, self._place, element)] * bool(text)

    def _filled(self, value: str) -> str:
        def known(found: re.Match[str]) -> str:
            if found[0].lower() not in self._variables:
                raise Refusal(f"{found[0][:40]!r} has no value. Set it with `var`")
            return self._variables[found[0].lower()]

        if len(value := re.sub(r"(?<![^\s,=\"'(\[{])@[^\s,.^=\"')\]}]*", known, value)) > _MAX_LINE:
            raise Refusal("a value is longer than any circuit needs. Shorten it")
        return value

    @staticmethod
    def _plain(value: str) -> str:
        if "=" in value:
            raise Refusal("a value has a `=` in it. Remove that, or close its quotes")
        return value

    @staticmethod
    def _name(name: str) -> str:
        if name and not spelled_out(name, ("object", "element", "terminal", "conductor", "bus", "kvll", "kvln")):
            raise Refusal(f"the command has no setting {name[:40]!r}. Mend it")
        return name

    def _element(self, text: str) -> str:
        """Without a class, it is of the active one."""
        kind, dot, name = self._plain(text.lower()).partition(".")
        kind, name = (kind, name) if dot else (self._active.partition(".")[0], kind)
        if kind not in (*_CLASSES, *_IDLE_CLASSES, "circuit") or not name.strip():
            known = kind in vocabulary()[2]
            why = "is of a class that voltvar cannot model" if known else "names no class and element of OpenDSS"
            raise Refusal(f"{text[:60]!r} {why}. Mend it, or put a ! in front of it")
        return f"{kind}.{name}"

    def _edit(self, verb: str, element: str, given: list[Field]) -> None:
        if not element:
            raise Refusal("it continues no element. Put a `New` before it")
        head, kind = element, element.partition(".")[0]
        if kind == "circuit":
            kind, element = "vsource", "vsource.source"
            head = head if verb == "new" else element
        self._active = element
        if kind in _IDLE_CLASSES:
            self.script.skipped[kind] += verb == "new"
            self.script.skipped = +self.script.skipped
            return
        names, at, passed = properties(kind), -1, list[Field]()
        for name, value in given:
            if name and not (found := spelled_out(name, names)):
                raise Refusal(f"a {kind} has no property {name[:40]!r}. Mend it, or remove it")
            if (at := names.index(found or "") if name else at + 1) >= len(names):
                raise Refusal(f"it has more values than a {kind} has properties. Name each one")
            passed += self._property(element, names[at], self._filled(value))
        if passed or verb == "new":
            self._emit(command(f"{verb} {quoted(head)}", passed), element)

    def _property(self, element: str, name: str, value: str) -> Iterator[Field]:
        if name in _LIBRARIES and value.strip().lower() != "none":
            raise Refusal(
                f"{element} would load a library by its {name}, so it cannot be modelled. Remove that property"
            )
        if name in (*_IDLE, *_LIBRARIES):
            return
        if element.startswith("loadshape."):
            yield from self._peak(element, name, value)
        elif name in _FILES:
            yield "points", _written(self.sources.table(name, value, self._folder).ravel())
        elif "=" in value:
            yield name, _written(self.sources.array(value, self._folder))
        else:
            yield name, value

    def _peak(self, shape: str, name: str, value: str) -> Iterator[Field]:
        """A steady state uses nothing of a load shape but its peak, which may set a load's power."""
        columns = {}
        if name == "npts" and re.fullmatch(r"[0-9]{1,9}", value):
            self._points[shape] = int(value)
        elif name in _FILES:
            table = self.sources.table(name, value, self._folder)
            columns = (
                {"mult": table[:, -2:][:, 0], "qmult": table[:, -1]} if name == "pqcsvfile" else {"mult": table[:, -1]}
            )
        elif name in ("mult", "pmult", "qmult") and "=" in value:
            columns = {name: self.sources.array(value, self._folder)}
        elif name in ("mult", "pmult", "qmult"):
            words = re.findall(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?", value)
            columns = {name: np.array(words, float)}
        elif name in _SHAPE_KEPT or (name == "action" and value[0] in "nN"):
            yield name, "normalize" if name == "action" else self._plain(value)
        for own, values in columns.items():
            values = np.append(np.nan_to_num(values[: self._points.get(shape) or None], posinf=0, neginf=0), 0.0)
            if own != "qmult":
                self._peak_at[shape] = int(np.abs(values).argmax())
            yield from [("npts", "1"), (own, _written(values[[min(self._peak_at.get(shape, 0), len(values) - 1)]]))]

    def _set(self, given: list[Field]) -> None:
        options, at = vocabulary()[1], -1
        for name, value in given:
            found = spelled_out(name, options) if name else options[min(at + 1, len(options) - 1)]
            at = options.index(found) if found else at
            if found == "datapath" and self._folder is not None and not re.match(r"[\\/~]|[A-Za-z]:", value.strip()):
                self._folder = within(self._filled(value), self._folder)
            elif found and found in _OPTIONS.split():
                self._emit(command("set", [(found, self._plain(self._filled(value)))]))
            else:
                self.script.skipped[f"set {found or 'of an unknown option'}"] += 1


def _written(values: np.ndarray) -> str:
    if not np.isfinite(values).all() or not len(values):
        raise Refusal("its data file has no numbers, or has text among them. Mend that, or give header=yes")
    return " ".join(map(repr, values.tolist()))
