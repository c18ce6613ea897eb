"""Stage two: AL-SAC step by step against a plant, under a guard."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from voltvar.control.controller.parts import ControllerParts
from voltvar.control.loop import Step
from voltvar.files.checkpoints import read_description
from voltvar.files.stored import sha256
from voltvar.history.series import STEPS_PER_DAY
from voltvar.runtime.process import progress
from voltvar.runtime.runlog import RunLog
from voltvar.runtime.types import Array
from voltvar.simulation import Plant
from voltvar.simulation.calibrated import CalibratedModel
from voltvar.simulation.setting import Setting
from voltvar.study import LearnerFiles
from voltvar.training.actorless import ActorlessAgent, load_agent
from voltvar.training.agent import Agent, seeded
from voltvar.training.guard import LastWeek
from voltvar.training.kept_room import with_room_tried
from voltvar.training.measured import MeasuredScore
from voltvar.training.operation import Operation, Progress, Site, Taken
from voltvar.training.replay import Replay, sample
from voltvar.training.resume import keeping_last_good, saved_progress
from voltvar.training.sensing import sensing_of
from voltvar.training.stepped_plant import SteppedPlant

_STAGE = 2
_CALIBRATION_DAYS = (1, 8, 64)
_DAYS_A_CALIBRATION = 16
_PROBE = 0.1  # the spread of the moves on a probing day, as a share of the half range
_PROBING_MARGIN_STDS = 3.0
_MEASURED_SHARE = 0.25  # of a batch, at most
_MEASURED_WEIGHT = 2  # how much more a measured day counts than one of stage one's, at most


class OnlineRun:
    """Fine-tunes the promoted checkpoint. It knows the true grid through `plant` alone."""

    def __init__(
        self, setting: Setting, learner: str, plant: Plant | Site, files: LearnerFiles, run_fingerprint: str
    ) -> None:
        self._setting, self._learner, self._files = setting, learner, files
        self._params, self._feeder = setting.params, setting.feeder
        self._site = plant if isinstance(plant, Site) else SteppedPlant(setting, plant)
        self.start = self._load(files.promoted).parts
        self.description = replace(
            read_description(files.promoted),
            stage="finetune",
            seed=self._params.seed,
            parent_sha256=sha256(files.promoted),
            validation={},
            true_grid=self._site.kind,
        )
        self._n_days = self._params.finetune.days
        self._most_steps = self._n_days * STEPS_PER_DAY
        self._pretraining_steps = setting.history.days("pretrain").size

        saved = saved_progress(files.finetune_resume, run_fingerprint)
        self.progress = Progress(**saved) if saved else Progress(run_fingerprint)
        self._operation = Operation(self._feeder, files, self.start.features, self.progress)
        self.agent = self._load(files.finetune_resume if saved else files.promoted)
        self._sensing = sensing_of(setting, self.agent.encoding(self._feeder), self._most_steps)
        self._week = LastWeek(self._feeder, self.progress.handovers)
        for day in range(1, len(self.progress.curves) + 1):
            measured = self._operation.read_day(day)
            self._week.add(day, measured)
            for row in range(len(measured)):  # as they came, since a batch is rounded differently
                self._sensing.remember(measured.select(slice(row, row + 1)))
        calibrated = self._calibrated(self.progress.calibrated_on_day) if self.progress.calibrated_on_day else None
        self.twin = self._sensing.twin(calibrated or setting.calibrated)

    @property
    def line_scale(self) -> Array | None:
        """The factors on the lines' r and x, once this stage has calibrated them."""
        return self.twin.calibrated.line_scale if self.progress.calibrated_on_day else None

    @property
    def tolerance_pu(self) -> float:
        """Violations this close count as equal. Under a budget of time out of limits, that budget alone judges."""
        return np.inf if self._feeder.goal.share_out_of_limits else self._params.learner(self._learner).tolerance_pu

    def run(self, log: RunLog) -> None:
        curves, done = self.progress.curves, len(self.progress.curves)
        if done:
            print(f"Resuming after day {done}.")
        else:
            self._operation.clear_earlier_days()
        self._site.start(self.progress)
        for point in curves:
            log.metrics(point, int(point["day"]))
        self._save()
        with keeping_last_good(self._files.finetune_resume, "finetune.learning_rate"):
            for day in progress(range(done + 1, self._n_days + 1), f"finetune {self._learner}", self._n_days, done):
                point = {"day": day, **self._operate(day), **self.agent.take_metrics()}
                if self._params.finetune.calibrate and self._calibration_is_due(day):
                    self._calibrate(day)
                if day in (self.progress.calibrated_on_day, self._n_days):
                    self._try_room(day)
                curves.append(point | {"rollbacks": self._guard(day)})
                self._save()
                log.metrics(curves[-1], day)

    def _operate(self, day: int) -> dict[str, float]:
        """Control the plant for a day, with updates after every step."""
        rng = seeded(self._params.seed, _STAGE, day)
        learner = self.agent if isinstance(self.agent, Agent) else None  # only an actor probes, rehearses and updates
        probes = learner is not None and self._params.finetune.calibrate and day <= self._sensing.probing_days
        if learner:
            self._rehearse(learner, rng)
        today, steps = list[Taken](), list[Step]()
        try:
            for quarter, taken in enumerate(self._site.learning_day(day, partial(self._in_charge, probes), rng)):
                self._operation.note(taken)
                today.append(taken)
                steps.append(taken.step)
                if learner:
                    self._learn(learner, steps, rng, (day - 1) * STEPS_PER_DAY + quarter)
        finally:
            if today:  # whatever stops the day, what it measured is kept
                measured = self._operation.keep(today, self._files.learning_day(day), self.twin.judged)
        self._sensing.remember(measured.select(slice(-1, None)))
        self._week.add(day, measured.select(measured.valid))
        return self._sensing.score(self.twin, steps).figures | self._site.figures

    def validate(self) -> tuple[MeasuredScore, MeasuredScore]:
        """The promoted and the fine-tuned checkpoint's scores on the validation days.

        The plant gives each day once, to the actor in charge. Both checkpoints then have those days again on the twin.
        """
        paths = []
        for number, day in enumerate(self._site.validation_days(self._in_charge()), 1):
            for taken in day:
                self._operation.note(taken)
            paths.append(self._files.validation_day("promoted" if self._rolled_back else "finetuned", number))
            self._operation.keep(day, paths[-1], self.twin.judged)
        promoted = ControllerParts.load(self._files.promoted, self._feeder)  # as it was made, safety settings included
        before, after = (
            self.twin.replay_score(parts, map(self._operation.read, paths)) for parts in (promoted, self.agent.parts)
        )
        return before, after

    @property
    def _rolled_back(self) -> bool:
        return bool(self.progress.curves and self.progress.curves[-1]["rollbacks"])

    def _in_charge(self, probes: bool = False) -> ControllerParts:
        """What is to control the plant now."""
        parts = replace(self.agent.parts, actor=self.start.actor) if self._rolled_back else self.agent.parts
        if not probes:
            return parts
        if self._feeder.goal.share_out_of_limits:  # a probe undoes the margin that the actor keeps
            margin_stds = max(parts.safety.margin_stds, _PROBING_MARGIN_STDS)
            parts = replace(parts, safety=parts.safety.changed({"margin_stds": margin_stds}))
        return parts.exploring(_PROBE)

    def _learn(self, agent: Agent, steps_today: list[Step], rng: np.random.Generator, steps_done: int) -> None:
        if len(steps_today) > 1:
            self._sensing.remember_step(*steps_today[-2:])
        params, size = self._params.finetune, agent.algorithm.batch_size
        replay = self._sensing.replay
        share = min(_MEASURED_SHARE, _MEASURED_WEIGHT * replay.size / self._pretraining_steps)
        measured = int(size * share * self.twin.calibrated.meters.loss_trust_under(agent.zoom))
        for update in range(steps_done * params.updates_per_step, (steps_done + 1) * params.updates_per_step):
            batch = sample(rng, [(replay, measured), (self._rehearsal, size - measured)])
            agent.update(batch, params.learning_rate, update, self._most_steps * params.updates_per_step)

    def _calibration_is_due(self, day: int) -> bool:
        return not self.progress.calibrated_on_day or (day in _CALIBRATION_DAYS and day < self._n_days)

    def _calibrated(self, day: int) -> CalibratedModel | None:
        """On days that are spread evenly up to this one."""
        days = np.unique(np.linspace(1, day, _DAYS_A_CALIBRATION).round().astype(int))
        return self._sensing.calibrate([self._operation.read_day(earlier) for earlier in days])

    def _calibrate(self, day: int) -> None:
        if (calibrated := self._calibrated(day)) is None:
            return
        self.twin = self._sensing.twin(calibrated)
        self.progress.calibrated_on_day = day
        self.progress.state = None  # what the controller remembers was judged by the old estimator
        first, second, *_ = _CALIBRATION_DAYS
        better_twin_comes_soon = day == first and self._n_days > second
        rng, gamma = seeded(self._params.seed, _STAGE, day, 1), self.agent.gamma
        self.agent.change(**self.twin.equipped(self.agent.parts, gamma, not better_twin_comes_soon, rng))

    def _try_room(self, day: int) -> None:
        family, rng = self.twin.calibrated.family, seeded(self._params.seed, _STAGE, day, 2)
        self.agent.change(position_critic=with_room_tried(self._setting, family, self.agent.parts, rng))

    def _rehearse(self, agent: Agent, rng: np.random.Generator) -> None:
        """Each day has a rehearsal of its own, so a resumed run needs no earlier one."""
        calibrated = self.twin.calibrated
        self._rehearsal = Replay(self.twin.rehearsal.size, agent.encoding(self._feeder, calibrated.model))
        for piece, weight in self.twin.rehearsal.moves(agent.parts, rng):
            self._rehearsal.add(piece, weight)
        agent.set_budget(self._feeder.goal, self._params.budget_pu(self._learner), self._rehearsal.least_cost_pu)
        agent.algorithm.config.actor_noise_share = calibrated.meters.noise_share

    def _guard(self, day: int) -> int:
        """1 if the last week would have gone better with the promoted checkpoint, whose actor then has the next day.

        The learner goes on from where it is, so one bad week does not cost all that it has learned. Without
        an actor there is nothing to roll back.
        """
        if isinstance(self.agent, ActorlessAgent):
            return 0
        scores = self._week.scores(self.twin, {"learner": self.agent.parts, "promoted": self.start})
        if scores is None:
            return 0
        share, price_mw = self._params.finetune.rollback_loss_percent / 100, self.agent.parts.move_price_mw
        reason = scores["learner"].worse_than(scores["promoted"], self.tolerance_pu, share, price_mw)
        if reason is None:
            return 0
        self.progress.events.append(f"After day {day}: rolled back to the promoted checkpoint, for {reason}")
        return 1

    def _load(self, path: Path) -> Agent | ActorlessAgent:
        agent = load_agent(path, self._feeder, self._params.device)
        agent.change(safety=self._params.safety)
        return agent

    def _save(self) -> None:
        self.agent.save(self._files.finetune_resume, self.description, vars(self.progress))
