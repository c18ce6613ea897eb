"""The OpenDSS engine, with all that it can do outside itself switched off."""

import weakref
from collections.abc import Iterator
from functools import cache
from typing import Any

from dss import DSS, DSSException

TOLERANCE_PU = 1e-10
_CONTROLS_EXCEEDED = 485
EngineError = DSSException
_IDLE_CONTEXTS = list[Any]()  # dss-python never frees a context, so each is used again


def _empty_context() -> Any:
    try:
        context = _IDLE_CONTEXTS.pop()
    except IndexError:
        DSS.AllowChangeDir = False  # or a new context takes the process back to where the library was loaded
        return DSS.NewContext()
    context.Text.Command = "clear"
    context.Text.Command = "set defaultbasefrequency=60"  # the one option of a script that outlasts `clear`
    return context


class Engine:
    """One circuit. `circuit` is dss-python's interface to it.

    Keep the engine for as long as you use that interface: once it is dropped, the next engine takes its context over.
    """

    def __init__(self) -> None:
        self.context = _empty_context()
        weakref.finalize(self, _IDLE_CONTEXTS.append, self.context)
        self.context.AllowEditor = self.context.AllowDOScmd = self.context.AllowForms = False
        self.context.AllowChangeDir = False
        self.circuit: Any = self.context.ActiveCircuit

    def run(self, *commands: str) -> None:
        for command in commands:
            try:
                self.context.Text.Command = command
            except DSSException as error:
                if error.args[0] != _CONTROLS_EXCEEDED:
                    raise

    def solve(self, tolerance_pu: float = TOLERANCE_PU) -> bool:
        """Whether it converged. Rounding keeps some circuits from the tolerance, so those get 100 times as much."""
        for tolerance in (tolerance_pu, 100 * tolerance_pu):
            self.circuit.Solution.Tolerance, self.circuit.Solution.MaxIterations = tolerance, 300
            self.run("solve")
            if self.circuit.Solution.Converged:
                return True
        return False

    def rebuild(self) -> None:
        """Work out the elements' admittances, without a power flow."""
        self.circuit.Solution.BuildYMatrix(1, 1)

    def each(self, kind: str) -> Iterator[tuple[str, Any]]:
        """The name of each element of a class that is enabled, and that element while it is the active one."""
        self.circuit.SetActiveClass(kind)
        for name in self.circuit.ActiveClass.AllNames if self.circuit.ActiveClass.Count else ():
            self.circuit.SetActiveElement(f"{kind}.{name}")
            if (element := self.circuit.ActiveCktElement).Enabled:
                yield name, element


@cache
def _scratch() -> Engine:
    (engine := Engine()).run(
        "new circuit.scratch", "new line.scratch", "new capacitor.scratch", "new transformer.scratch"
    )
    return engine


@cache
def vocabulary() -> tuple[list[str], list[str], list[str]]:
    """The engine's commands, options and classes, in small letters and in the order that settles an abbreviation."""
    context = _scratch().context
    words = context.Executive
    commands = [words.Command(number).lower() for number in range(1, words.NumCommands + 1)]
    options = [words.Option(number).lower() for number in range(1, words.NumOptions + 1)]
    return commands, options, [name.lower() for name in context.Classes]


@cache
def properties(kind: str) -> list[str]:
    """Those of a class, in the order that settles an abbreviation and a value by position."""
    engine = _scratch()
    try:
        engine.run(f"new {kind}.named")
    except DSSException:  # a control wants its element, but is made all the same
        engine.circuit.SetActiveClass(kind)
        engine.circuit.ActiveClass.Name = "named"
    return [name.lower() for name in engine.circuit.ActiveDSSElement.AllPropertyNames]
