"""A circuit as it stands in a script, or under the name of an IEEE feeder."""

import json
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from voltvar.files.text import first_bytes
from voltvar.opendss.limits import MAX_BYTES
from voltvar.opendss.script import Command, Script, read_script
from voltvar.opendss.sources import link_targets
from voltvar.opendss.survey import survey
from voltvar.opendss.syntax import command


@dataclass(frozen=True, eq=False)
class SourceCircuit:
    script: Script
    source: str  # for messages
    surveyed: dict[str, Any]
    profiles = None  # none come with it

    @property
    def link_warnings(self) -> list[str]:
        """A script from somebody else may bring any of the user's files into a study, by a symbolic link."""
        return [
            f"Warning: {path} leads by a symbolic link to {target}. That file is read, and `init` copies it."
            for path, target in link_targets(self.script.files).items()
        ]

    @property
    def notes(self) -> list[str]:
        read = [f"It reads {', '.join(map(str, self.script.files))}."] if self.script.files else []
        notes = read + self.link_warnings + self.script.notes
        if unmodelled := self.surveyed["unmodelled"]:
            places = [f"{name} ({self.script.place_of(name)})" for name in unmodelled[:20]]
            notes.append(f"Warning: voltvar cannot model {'; '.join(places)}.")
        return notes

    def summary(self) -> dict[str, Any]:
        failed = ["Its power flow does not converge as it stands."] * (self.surveyed["summary"]["loss_mw"] is None)
        return {**self.surveyed["summary"], "notes": self.notes + failed}


def read_circuit_file(path: Path) -> SourceCircuit:
    first_bytes(path, MAX_BYTES)
    return SourceCircuit(script := read_script(path), str(path), survey(script, str(path)))


def read_ieee_feeder(name: str) -> SourceCircuit:
    figures = json.loads((files("voltvar.grid") / "data" / f"{name}.json").read_text())
    commands = [Command(f"set defaultbasefrequency={figures['frequency_hz']}", name)]
    for kind, table in figures["elements"].items():
        for row in table["rows"]:
            given = [(key, str(value)) for key, value in zip(table["columns"], row, strict=True) if value is not None]
            element = f"{kind}.{given[0][1]}"
            commands.append(Command(command("new", [("", element), *given[1:]]), name, element))
    commands += [
        Command(command("set", [("voltagebases", figures["bases_kv"])]), name),
        Command("calcvoltagebases", name),
    ]
    return SourceCircuit(script := Script(commands), name, survey(script, name))
