"""A service, put together from a study and its points."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass

from voltvar.errors import InputError
from voltvar.files.text import listed
from voltvar.live.champions import Champions, RegistryChampions
from voltvar.live.clock import Clock, zone_of
from voltvar.live.commissioned import require_commissioned, require_expiring_commands
from voltvar.live.console import Console
from voltvar.live.exchange import OpenLink
from voltvar.live.field import Field
from voltvar.live.files import LiveFiles
from voltvar.live.learning.champions import LearningChampions
from voltvar.live.learning.folder import RunFolder
from voltvar.live.links.opening import open_link
from voltvar.live.locks import sole_service
from voltvar.live.meanings import Role, listed_points
from voltvar.live.methods import CENTRAL_METHODS, central_method
from voltvar.live.points import read_points
from voltvar.live.recorder import Recorder
from voltvar.live.service import Mode, Plan, Service, Status
from voltvar.live.verification.schedule import FollowedSchedule
from voltvar.live.watch.board import Board, Run
from voltvar.live.watch.drift import DriftWatcher
from voltvar.live.watch.site import open_site
from voltvar.simulation.setting import Setting
from voltvar.study import Study


@dataclass(frozen=True)
class Options:
    mode: Mode = "shadow"
    method: str | None = None  # a learner or a central method. By default it is the study's first learner
    period_s: float = 900.0
    port: int | None = None  # of the status page, if there is to be one
    resets_trip: bool = False
    watchers: Sequence[Callable[[Status], Sequence[str]]] = ()
    may_take_another_port: bool = False  # if `port` is in use


@contextmanager
def launched(
    study: Study, files: LiveFiles, options: Options, clock: Clock, open_link: OpenLink = open_link
) -> Iterator[Service]:
    """It has written nothing to the field yet. It never reads the study's true grid."""
    learner, method = _learner_and_method(study, options)
    setting = Setting.load_calibrated(study)
    feeder, points = setting.feeder, read_points(files.points, setting.feeder)
    writes = options.mode != "shadow"
    untested = set[int]()
    if writes:
        require_expiring_commands(files, points)
        untested = require_commissioned(files, points, feeder)
    schedule = FollowedSchedule(files.schedule)
    with ExitStack() as stack:
        stack.enter_context(sole_service(files, points, writes))
        field = stack.enter_context(closing(Field(points, feeder, options.period_s, clock, open_link)))
        field.untested = untested
        _warn_of_missing_points(field, files)
        recorder = stack.enter_context(closing(Recorder(files, points, options.mode, method, options.period_s)))
        champions: Champions
        if learning := _unfinished_learning(study, files, options, learner):
            champions = LearningChampions(learning, feeder, options.period_s, clock)
        else:
            champions = RegistryChampions(study, files, feeder, learner, follows=method == learner)
        stack.callback(champions.close)
        watching = stack.enter_context(_watching(options, method, field, champions, files, clock))
        rival = None if method == learner else central_method(method, setting, champions.current().parts)
        console = stack.enter_context(closing(Console(feeder, shows_every_step=not writes)))
        watchers: list[Callable[[Status], Sequence[str]]] = [console, *watching, *options.watchers]
        watchers.append(schedule.alarms)
        zone = zone_of(setting.history)
        plan = Plan(options.mode, method, options.period_s, zone, rival, schedule.is_on, options.resets_trip, watchers)
        yield Service(plan, field, champions, recorder, clock)


@contextmanager
def _watching(
    options: Options, method: str, field: Field, champions: Champions, files: LiveFiles, clock: Clock
) -> Iterator[list[Callable[[Status], Sequence[str]]]]:
    """The watcher of drift, and with a port that of the status page."""
    drift = DriftWatcher(field.feeder, champions.current(), files.journal)
    if options.port is None:
        yield [drift]
        return
    board = Board(Run(options.mode, method, options.period_s), field, drift, clock.steady_s)
    with closing(open_site(board.facts, options.port, options.may_take_another_port)) as site:
        print(f"The status page is at {site.url}", flush=True)
        yield [drift, board]


def _unfinished_learning(study: Study, files: LiveFiles, options: Options, learner: str) -> RunFolder | None:
    if options.mode != "learn":
        return None
    folder = RunFolder.of(study, files, learner)
    if folder.is_done:
        print(f"Learning has ended, and the champion is in control. To learn anew, move {folder.path} aside.")
        return None
    print(f"The trainer keeps its days, its checkpoints and its log in {folder.path}.")
    return folder


def _learner_and_method(study: Study, options: Options) -> tuple[str, str]:
    """A central method runs behind the checks of the first learner's champion."""
    learners = study.params.learners
    method = options.method or learners[0]
    if method in learners:
        return method, method
    if method not in CENTRAL_METHODS:
        raise InputError(
            f"--method is {method!r}. Choose from {', '.join([*learners, *CENTRAL_METHODS])}. Local controls need no "
            "service: `voltvar settings` writes their settings."
        )
    if options.mode == "learn":
        raise InputError(f"{method} does not learn. Leave out --method, or take --mode control.")
    return learners[0], method


def _warn_of_missing_points(field: Field, files: LiveFiles) -> None:
    needed = (row for row in listed_points(field.feeder) if row.role is Role.READING)
    if missing := [row.means for row in needed if row.place not in field.conversion.places]:
        print(f"Warning: the study was trained with readings that {files.points} lacks: {listed(missing)}.")
