"""The settings of the feeder's local controls, fitted to the best model that the study has."""

from voltvar.control.controller.parts import ControllerParts
from voltvar.control.settings.fit import fit_settings
from voltvar.control.settings.settings import LocalSettings
from voltvar.files.stored import sha256
from voltvar.grid import Feeder
from voltvar.runtime.runlog import RunLog
from voltvar.simulation.setting import Setting
from voltvar.study import Study

BASES = {
    "stated": "your model, with the uncertainty that you state",
    "log": "your model as calibrated on your log",
    "stage_two": "your model as calibrated in stage two",
}


def tuned_settings(study: Study, log: RunLog) -> None:
    log.params(study.params.pick("feeder", "seed", "uncertainty"))
    settings = fitted_settings(study)
    settings.save(study.settings, Feeder.load(study.approximate))
    parent = {"stated": study.approximate, "log": study.calibration}.get(settings.basis)
    log.came_from(sha256(parent or study.learner(study.params.learners[0]).finetuned))
    log.tags({"basis": settings.basis})
    log.metrics({f"expected_{name}": value for name, value in settings.expected.items()})
    log.artifact(study.settings.name, study.settings.read_bytes())
    log.produced(sha256(study.settings))
    print(summary(settings))


def settings_of(study: Study, feeder: Feeder) -> LocalSettings:
    """Those that the stage stored. If it has not run, or the study's dvc.yaml lacks it, they are fitted now."""
    return LocalSettings.load(study.settings, feeder) if study.settings.exists() else fitted_settings(study)


def summary(settings: LocalSettings) -> str:
    expected = settings.expected
    moves = f", at {expected['moves_per_day']:.1f} moves a day" if len(settings.bands.delay_s) else ""
    return (
        f"The settings are fitted to {BASES[settings.basis]}. There they are out of limits "
        f"{expected['share_out_of_limits']:.2%} of the time{moves}."
    )


def fitted_settings(study: Study) -> LocalSettings:
    params, setting = study.params, Setting.load_calibrated(study)
    checkpoint = study.learner(params.learners[0]).finetuned
    if params.true_grid.enabled and checkpoint.exists():
        known = ControllerParts.load(checkpoint, setting.feeder).calibrated(setting.feeder)
        if known is not None:
            return fit_settings(setting, known, "stage_two")
    return fit_settings(setting, setting.calibrated, "log" if params.log.files else "stated")
