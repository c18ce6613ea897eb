"""The engine's active element, which is the one that a line beginning with `~` edits."""

from collections import defaultdict

from voltvar.opendss.limits import Refusal

_BUILT_IN = ("loadshape.default", "growthshape.default", "spectrum.", "tcc_curve.")  # the engine defines these itself


class Selection:
    """Follows the active element through a script. Where it cannot be sure, a `~` is refused rather than guessed.

    An element is written `class.name`, in small letters. `kind` is the class that a name without one belongs to.
    """

    def __init__(self) -> None:
        self.kind = ""
        self.is_by_like = False  # whether a `like=` has made the active element so
        self._names = defaultdict[str, dict[str, None]](dict)  # by class, in the order of their making
        self._element = ""
        self._why_none = "it continues no element. Put a `New` before it"

    @property
    def active(self) -> str:
        if not self._element:
            raise Refusal(self._why_none)
        return self._element

    def exists(self, element: str) -> bool:
        kind, _, name = element.partition(".")
        return name in self._names[kind] or element in _BUILT_IN or f"{kind}." in _BUILT_IN

    def create(self, element: str) -> None:
        kind, _, name = element.partition(".")
        is_duplicate = name in self._names[kind]
        self._names[kind][name] = None
        self.choose(element)
        if is_duplicate:
            self.lose(f"a second definition of {element[:60]!r}")

    def choose(self, element: str, by_like: bool = False) -> None:
        self.kind = element.partition(".")[0]
        self._element, self.is_by_like = element, by_like
        if not self.exists(element):
            self.lose(f"a command for {element[:60]!r}, which is not defined")

    def choose_last(self, kind: str) -> None:
        """`BatchEdit` leaves the last element of the class active, whether or not its pattern matches that one."""
        self.choose(f"{kind}.{next(reversed(self._names[kind]), '*')}")

    def walk_through(self, kind: str) -> None:
        """`Enable` and `Disable` of a whole class change the active element only if it is of that class."""
        if self._element.startswith(f"{kind}."):
            self.choose_last(kind)
        self.kind = kind

    def lose(self, after: str) -> None:
        self._element = ""
        self._why_none = f"it is unclear which element it continues after {after}. Name the element, with `Edit`"
