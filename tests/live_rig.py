"""A study's emulator and service in one process, on a simulated clock."""

import threading
from contextlib import contextmanager

from voltvar.live.commissioned import note_commission
from voltvar.live.emulator.bench import Bench
from voltvar.live.files import LiveFiles
from voltvar.live.journal import read_records
from voltvar.live.launch import Options, launched
from voltvar.live.points import read_points
from voltvar.simulation.setting import Setting
from voltvar.simulation.true_grid import TrueGrid


class Rig:
    """Its points count as commissioned. It writes only into `folder`."""

    def __init__(self, study, folder, days=None, grid=None):
        self.study, self.setting = study, Setting.load(study)
        self.feeder, self.grid = self.setting.feeder, grid or TrueGrid.load(study, self.setting)
        self.bench = Bench(self.grid, self.setting, self.setting.history.days("finetune") if days is None else days)
        self.equipment = self.bench.equipment
        self.files = LiveFiles(folder / "points.csv", folder / "live")
        self.bench.write_points(self.files.points)
        self.commission()

    def commission(self):
        note_commission(self.files, read_points(self.files.points, self.feeder), self.feeder, passed=True)

    @contextmanager
    def service(self, mode="control", **options):
        with launched(self.study, self.files, Options(mode, **options), self.bench, self.bench.open_link) as service:
            yield service

    def run(self, decisions, mode="control", **options):
        with self.service(mode, **options) as service:
            service.run(threading.Event(), decisions)

    def cycles(self, service, count, period_s=900):
        """The records of so many cycles, each of which is followed by a period."""
        records = []
        for _ in range(count):
            records.append(service.cycle())
            self.bench.wait(period_s)
        return records

    def records(self):
        return [record for _, record in read_records(self.files.journal)]

    def commanded(self):
        return [self.equipment.is_commanded(control) for control in range(len(self.feeder.control_names))]
