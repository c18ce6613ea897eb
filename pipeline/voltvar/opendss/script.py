"""From an OpenDSS script to the commands that define its circuit.

A script is a program, which can run others, load libraries and write files. So no line of it reaches the engine.
Each is taken apart, and what is known to be harmless is written anew, with every name spelled out.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.opendss import keywords
from voltvar.opendss.engine import properties, vocabulary
from voltvar.opendss.limits import MAX_FILES, MAX_LINE, Allowance, Refusal
from voltvar.opendss.selection import Selection
from voltvar.opendss.shapes import LoadShape
from voltvar.opendss.sources import FILE_PROPERTIES, SCRIPTS, Sources, is_absolute
from voltvar.opendss.syntax import Field, command, fields, quoted, spelled_out, statements
from voltvar.opendss.variables import Variables

CONTROLS = ("regcontrol", "capcontrol")
OTHER_CONTROLS = ("swtcontrol", "fuse", "relay", "recloser", "invcontrol", "expcontrol", "storagecontroller")
PLANTS, UNMODELLED = ("pvsystem", "generator", "storage"), ("isource", "indmach012", "vccs", "upfc", "vsconverter")
BRANCHES = ("line", "transformer", "autotrans", "reactor", "capacitor", "fault")
_DATA = ("linecode", "linegeometry", "linespacing", "wiredata", "cndata", "tsdata", "xfmrcode")
_CLASSES = {"vsource", "load", "loadshape", "growthshape", "xycurve", "tcc_curve", *_DATA, *BRANCHES}
_CLASSES |= {*CONTROLS, *OTHER_CONTROLS, *PLANTS, *UNMODELLED}
# No steady state depends on these classes, or on the properties that name them or ask for a file.
_IDLE_CLASSES = {"monitor", "energymeter", "sensor", "tshape", "priceshape", "spectrum", "dynamicexp"}
_IDLE = {"spectrum", "tyearly", "tdaily", "tduty", "debugtrace", "eventlog", "dynamiceq", "dynout"}
_IDLE |= {"userdata", "shaftdata", "dynadata", "memorymapping"}
_LIBRARIES = ("usermodel", "shaftmodel", "dynadll")
_SETTINGS = ("object", "element", "terminal", "conductor", "bus", "kvll", "kvln")  # of Open, SetkVBase and the like
_MAX_DEPTH = 30  # of files that redirect to others
_MAX_ARRAY = 200_000  # values from a data file in any property but a load shape's
_RUN_IT_THERE = "Run the script in OpenDSS, and give what `Save Circuit` writes"


class Command(NamedTuple):
    text: str
    place: str  # the file and the line
    element: str = ""  # `class.name`, if it defines or edits one


@dataclass
class Script:
    commands: list[Command] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    warnings: dict[str, str] = field(default_factory=dict)  # the first one on each subject

    @property
    def notes(self) -> list[str]:
        words = [f"{word} ({count})" if count > 1 else word for word, count in self.skipped.most_common()]
        skipped = [f"Skipped, as they define no circuit: {listed(words, 20)}."] if words else []
        return [*self.warnings.values(), *skipped]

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
    (reader := _Reader()).take("\n".join(lines).split("\n"), source, None)
    return [each.text for each in reader.script.commands]


class _Reader:
    def __init__(self) -> None:
        self.script, self.sources = Script(), Sources()
        self._variables = Variables()
        self._place = ""
        self._folder: Path | None = None
        self._open_files = list[Path]()
        self._finished_files = set[Path]()

        self._redirects = Allowance(MAX_FILES, "uses of Redirect and Compile")
        self._repeated_bytes = Allowance(5_000_000, "bytes in scripts that it has read before")
        self._lines = Allowance(5_000_000, "lines")
        self._commands = Allowance(1_000_000, "commands")
        self._characters = Allowance(100_000_000, "characters in the commands that define its circuit")
        self._clear()

    def _clear(self) -> None:
        self._selection = Selection()
        self._shapes = defaultdict[str, LoadShape](LoadShape)
        self._terminals = dict[str, str]()  # by element: the selected one, which `Open` and `Close` default to
        self._clock = dict[str, str]()  # the options that have set the time, in their order

    def read(self, path: Path) -> None:
        real = path.resolve()
        if real in self._open_files or len(self._open_files) >= _MAX_DEPTH:
            raise Refusal(f"{path.name!r} leads back to itself, or lies {_MAX_DEPTH} files deep. Remove this line")
        self._redirects.spend()
        if real in self._finished_files:
            self._repeated_bytes.spend(real.stat().st_size)
        self._open_files.append(real)
        self.take(self.sources.lines(path), str(path), path.parent)
        self._finished_files.add(self._open_files.pop())

    def take(self, lines: Iterable[str], source: str, folder: Path | None) -> None:
        self._folder = folder
        for number, line in statements(lines):
            self._place = place = f"{source}, line {number}"
            try:
                self._lines.spend()
                if len(line) > MAX_LINE:
                    raise Refusal(f"a line is limited to {MAX_LINE:,} characters. Split it with `~`")
                if given := list(fields(line)):
                    self.sources.deadline.check()
                    self._statement(given)
            except (Refusal, ValueError, OSError) as error:
                raise InputError(f"{place}: {str(error).rstrip('.')}.") from None

    def _statement(self, given: list[Field]) -> None:
        (name, word), rest = given[0], given[1:]
        if name:  # as in `Load.a.kW=5`, or `kW=5` for the active element
            owner, _, own = name.rpartition(".")
            if owner:
                self._select(owner)
            return self._continue([(own, word), *rest])
        first = rest[0][1] if rest else ""
        match verb := self._verb(word):
            case "new" | "edit" | "batchedit":
                self._define(verb, first, rest[1:])
            case "more" | "m" | "~":
                self._continue(rest)
            case "select" if not first or first.lower().startswith("circuit."):
                self.script.skipped[verb] += 1
            case "select":
                self._select(first, terminal=rest[1][1] if rest[1:] else "1")
            case "enable" | "disable" | "open" | "close":
                self._switch(verb, rest)
            case "setkvbase":
                self._emit(command(verb, self._settings(rest)))
            case "redirect" | "compile":
                self._redirect(verb, self._variables.filled(first))
            case "cd":
                self._option("datapath", first)
            case "set":
                self._set(rest)
            case "solve" | "solveall":
                self._set(rest)
                self._emit("solve")
            case "reset" if first[:1].lower() in ("", "c"):
                self._reset_controls()
            case "var":
                for variable, value in rest:
                    if variable:
                        self._variables.define(variable, value)
            case _ if verb in keywords.BARE_COMMANDS:
                self._emit(keywords.BARE_COMMANDS[verb])
                if keywords.BARE_COMMANDS[verb] == "clear":
                    self._clear()
            case _:
                self._skip(verb, first)

    def _verb(self, word: str) -> str:
        word = self._variables.filled(word)
        if word.startswith("~") and len(word) > 1:
            raise Refusal("a space must follow the ~. Add it")
        if (verb := spelled_out(word, vocabulary()[0])) is None:
            shown = f"{word!r} " if re.fullmatch(r"[A-Za-z]{1,20}", word) else "this "
            raise Refusal(f"{shown}is no command of OpenDSS. Mend the line, or put a ! in front of it")
        return verb

    def _skip(self, verb: str, first: str) -> None:
        """Pass over a command that is known to leave the circuit alone, and refuse any other."""
        if verb in keywords.TIME_STEPS:
            return self._warn_of_snapshot(f"takes a step in time with {verb}")
        if verb in keywords.REPORTS:
            self._follow_report(verb, first.lower())
        elif verb not in keywords.IDLE_COMMANDS and verb != "reset":  # of meters, faults or logs
            raise Refusal(f"voltvar does not run {verb}. {_RUN_IT_THERE}")
        self.script.skipped[verb] += 1

    def _follow_report(self, verb: str, subject: str) -> None:
        element = subject.rpartition(".")[0] if verb == "?" else subject
        if verb in ("?", "dump") and self._selection.exists(element):
            self._selection.choose(element)
        elif verb not in ("show", "export") or not subject.startswith(keywords.STILL_REPORTS):
            self._selection.lose(f"the command {verb}")

    def _redirect(self, verb: str, name: str) -> None:
        folder = self._folder
        if folder is not None and "." not in Path(name).name and not self.sources.within(name, folder).is_file():
            name += ".dss"
        self.read(self.sources.find(name, folder, SCRIPTS))
        if verb == "redirect":  # while `Compile` stays in the folder of its file
            self._folder = folder

    def _emit(self, text: str, element: str = "") -> None:
        self._commands.spend()
        self._characters.spend(len(text))
        self.script.commands.append(Command(text, self._place, element))

    def _warn(self, subject: str, text: str) -> None:
        self.script.warnings.setdefault(subject, f"Warning: {self._place} {text}.")

    def _warn_of_snapshot(self, what: str) -> None:
        self._warn("mode", f"{what}. voltvar solves a snapshot instead, so its figures may differ from the script's")

    def _plain(self, value: str) -> str:
        """A value that can name no file, with its variables filled in."""
        if "=" in (value := self._variables.filled(value)):
            raise Refusal("a value has a `=` in it. Remove that, or close its quotes")
        return value

    def _settings(self, given: list[Field]) -> list[Field]:
        for name, _ in given:
            if name and not spelled_out(name, _SETTINGS):
                raise Refusal(f"the command has no setting {name[:40]!r}. Mend it")
        return [(name, self._plain(value)) for name, value in given]

    def _class_and_name(self, text: str) -> tuple[str, str]:
        """Without a class, it is of the one last named. The name keeps its letter case, as it may be a pattern."""
        kind, dot, name = (text := self._plain(text)).partition(".")
        kind, name = (kind.lower(), self._plain(name)) if dot else (self._selection.kind, kind)
        if kind not in (*_CLASSES, *_IDLE_CLASSES, "circuit") or not name.strip():
            known = kind in vocabulary()[2]
            why = "is of a class that voltvar cannot model" if known else "names no class and element of OpenDSS"
            raise Refusal(f"{text[:60]!r} {why}. Mend it, or put a ! in front of it")
        return kind, name

    def _select(self, text: str, terminal: str = "") -> None:
        kind, name = self._class_and_name(text)
        if not self._selection.exists(element := f"{kind}.{name.lower()}"):
            raise Refusal(f"{element[:60]!r} is not defined here. Mend its name, or define it first")
        self._selection.choose(element)
        if terminal:
            self._terminals[element] = self._plain(terminal)

    def _switch(self, verb: str, given: list[Field]) -> None:
        """`Enable`, `Disable`, `Open` or `Close`."""
        settings = self._settings(given)
        kind, name = self._class_and_name(target := settings[0][1] if settings else "")
        element = f"{kind}.{name.lower()}"
        if kind == "circuit" or (verb in ("enable", "disable") and "." not in target):  # the engine ignores these
            self.script.skipped[f"{verb} of no element"] += 1
            return
        if name == "*":
            self._selection.walk_through(kind)
        else:
            self._selection.choose(element)
        if verb in ("open", "close") and (terminal := self._terminals.pop(element, "")) and not settings[1:]:
            settings.append(("", terminal))
        if kind in _CLASSES:
            self._emit(command(verb, [("", f"{kind}.{name}"), *settings[1:]]))

    def _define(self, verb: str, text: str, given: list[Field]) -> None:
        """`New`, `Edit` or `BatchEdit`."""
        kind, name = self._class_and_name(text)
        element = "vsource.source" if kind == "circuit" else f"{kind}.{name.lower()}"
        if verb == "new":
            self._selection.create(element)
            if kind in _IDLE_CLASSES:
                self.script.skipped[kind] += 1
        elif kind == "circuit":
            return self._warn("circuit", "edits the circuit, which OpenDSS ignores. Edit Vsource.source instead")
        elif verb == "edit":
            self._selection.choose(element)
        else:
            self._selection.choose_last(kind)
        self._edit(verb, f"{kind}.{name if verb == 'batchedit' else name.lower()}", element, given)

    def _continue(self, given: list[Field]) -> None:
        if not given:
            return
        element = self._selection.active
        if self._selection.is_by_like:
            self._warn("like", f"edits {element[:60]}, which OpenDSS leaves active after a `like=` that names it")
        self._edit("edit", element, element, given)

    def _edit(self, verb: str, head: str, element: str, given: list[Field]) -> None:
        """`head` is what the command names: the element, a new circuit or a pattern."""
        kind = element.partition(".")[0]
        if kind == "energymeter":
            _check_meter(given)
        if kind in _IDLE_CLASSES:
            return
        passed, length = list[Field](), 0
        for name, value in _named(kind, given):
            own = list(self._property(element, name, self._variables.filled(value)))
            length += sum(len(text) for _, text in own)
            if length > MAX_LINE:
                raise Refusal(f"its values come to over {MAX_LINE:,} characters. Split it with `~`")
            passed += own
            if name == "like" and verb == "batchedit":
                self._selection.lose("a `BatchEdit` with `like=`")
            elif name == "like":  # the engine looks the other element up, and leaves it active
                self._selection.choose(f"{kind}.{self._plain(value).lower()}", by_like=True)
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
            if name == "like":
                self._shapes[element] = replace(self._shapes[f"loadshape.{value.lower()}"])
            for own, text in self._shapes[element].shortened(name, value, self.sources, self._folder):
                yield own, self._plain(text)
        elif name in FILE_PROPERTIES:
            first, second = (self.sources.column(name, value, self._folder, index, width=2) for index in (0, 1))
            if element.startswith("growthshape."):
                yield from [("year", _written(first)), ("mult", _written(second))]
            else:
                yield "points", _written(np.column_stack([first[: len(second)], second]).ravel())
        elif "=" in value:
            yield name, _written(self.sources.array(value, self._folder))
        else:
            yield name, value

    def _set(self, given: list[Field]) -> None:
        """A value without a name is for the option after the last."""
        options, at = vocabulary()[1], -1
        for name, value in given:
            if name and not (found := spelled_out(name, options)):
                raise Refusal(f"{name[:40]!r} is no option that voltvar knows. Mend it, or remove it")
            if (at := options.index(found or "") if name else at + 1) >= len(options):
                raise Refusal("it has more values than there are options. Name each one")
            self._option(options[at], value)

    def _option(self, name: str, value: str) -> None:
        if name in keywords.APPLIED_OPTIONS:
            self._emit(text := command("set", [(name, self._plain(value))]))
            if name in keywords.CLOCK_OPTIONS:
                self._clock.pop(name, None)
                self._clock[name] = text
        elif name in keywords.IDLE_OPTIONS:
            self.script.skipped[f"set {name}"] += 1
        elif name in ("object", "element"):
            self._select(value)
        elif name in ("class", "type"):
            self._selection.kind = self._plain(value).lower()
        elif name == "terminal":
            self._terminals[self._selection.active] = self._plain(value)
        elif name == "mode":
            self._set_mode(self._plain(value))
        elif name == "datapath":
            self._change_folder(self._variables.filled(value))
        else:
            raise Refusal(f"voltvar does not know what the option {name} changes. {_RUN_IT_THERE}")

    def _set_mode(self, mode: str) -> None:
        """Setting any mode also resets the controls and the clock, and that much is passed on."""
        self._emit("set mode=snapshot")
        self._clock.clear()
        if not "snapshot".startswith(mode.lower()):
            self._warn_of_snapshot(f"asks for the mode {mode[:20]!r}")

    def _reset_controls(self) -> None:
        """Setting the mode does it, after which the clock has to be set again."""
        for text in ("set mode=snapshot", *self._clock.values()):
            self._emit(text)

    def _change_folder(self, name: str) -> None:
        if self._folder is None or is_absolute(name):
            self._warn("folder", "changes to an absolute folder, which is not followed. Files are sought as before it")
        else:
            self._folder = self.sources.within(name, self._folder)


def _named(kind: str, given: list[Field]) -> Iterator[Field]:
    """Each value with the full name of its property. One without a name is for the property after the last."""
    names, at = properties(kind), -1
    for name, value in given:
        if name and not (found := spelled_out(name, names)):
            raise Refusal(f"a {kind} has no property {name[:40]!r}. Mend it, or remove it")
        if (at := names.index(found or "") if name else at + 1) >= len(names):
            raise Refusal(f"it has more values than a {kind} has properties. Name each one")
        yield names[at], value


def _check_meter(given: list[Field]) -> None:
    """An energy meter only watches, unless it is told to allocate the loads of its zone or to reduce that."""
    for name, value in _named("energymeter", given):
        if name == "action" and value[0].lower() in "ar@":
            raise Refusal(f"voltvar does not run an energy meter's action {value[:20]!r}. {_RUN_IT_THERE}")


def _written(values: np.ndarray) -> str:
    if not np.isfinite(values).all() or not len(values):
        raise Refusal("its data file has no numbers, or has text among them. Mend that, or give header=yes")
    if len(values) > _MAX_ARRAY:
        raise Refusal(f"its data file has more than {_MAX_ARRAY:,} values. Shorten it")
    return " ".join(map(repr, values.tolist()))
