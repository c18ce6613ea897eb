"""Who sets the aliases: the gate, or the user.

The registered model's tag `gate_choice` holds the version that the gate last promoted. An alias
`promoted` on any other version is the user's choice, and the gate leaves it alone.
"""

import json
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from voltvar.errors import GateError, InputError
from voltvar.files.checkpoints import read_description
from voltvar.files.stored import check_identity, sha256, write_bytes, write_json
from voltvar.study import LearnerFiles, Study
from voltvar.tracking import settled
from voltvar.tracking.registry import Registry, Version
from voltvar.tracking.runs import MlflowLog, find_runs, start_stage_run
from voltvar.tracking.store import Store

_GATE_TAG, _NOT_THE_GATE = "gate_choice", "none"


def promote(study: Study, store: Store, learner: str) -> None:
    """The stage: settle the alias `promoted`, and copy its checkpoint to where fine-tuning reads it."""
    registry, files = Registry(store, study.params.feeder, learner), study.learner(learner)
    newest = registry.register(files.pretrained)
    if registry.aliased("promoted") is None and not store.is_experiment:
        _carry_choice_over(store, registry, files)
    chosen = users_choice(registry)
    failures = read_description(files.pretrained).gate_failures(study.params.gate)
    if chosen is None and failures:
        with start_stage_run(store, f"promote {learner}") as log:
            _describe(log, study, newest, "gate")
            command = f"voltvar promote {newest.version}" + ("" if learner == "alsac" else f" --learner {learner}")
            raise GateError(
                f"{registry.name} version {newest.version} fails the gate: {'; '.join(failures)}. Train longer "
                f"(pretrain.updates), ease `gate` in params.yaml, or overrule it with `{command}`."
            )
    version, by = (newest, "gate") if chosen is None else (chosen, "user")
    _require_own(registry, version)
    _require_pretrained(registry, version)
    if not (is_newest := version.version == newest.version):
        _require_same_feeder(study, registry, version)
    write_bytes(files.promoted, files.pretrained.read_bytes() if is_newest else registry.download(version))
    choice = {"model": registry.name, "version": int(version.version), "by": by}
    if by == "user" and store.is_shared:
        choice["study"] = store.study_id
    write_json(files.promotion, {"format_version": 1, **choice})
    if by == "gate":
        _set_by_gate(registry, version)
    else:
        registry.set_model_tag(_GATE_TAG, _NOT_THE_GATE)

    decision = f"{version.tags['sha256']} {by}"
    earlier = find_runs(store, {"tags.stage": "promote", "tags.model": registry.name})
    if not earlier or earlier[0].data.tags.get("voltvar.decision") != decision:
        with start_stage_run(store, f"promote {learner}") as log:
            _describe(log, study, version, by)
            log.tags({"voltvar.decision": decision})
    champion = registry.aliased("champion")
    if (champion is None or not registry.owns(champion)) and files.champion.exists():
        _restore_champion(registry, files)
    note = "" if by == "gate" else " by your choice; `voltvar promote --auto` hands the choice back to the gate"
    print(said := f"{registry.name} version {version.version} is promoted{note}.")
    settled.note(study, learner, registry.name, said)


def users_choice(registry: Registry) -> Version | None:
    current = registry.aliased("promoted")
    by_gate = registry.model_tags().get(_GATE_TAG, "").split()
    return current if current is not None and str(current.version) not in by_gate else None


def choose(study: Study, registry: Registry, number: int) -> None:
    """Promote a version by hand."""
    versions = {int(version.version): version for version in registry.versions()}
    if number not in versions:
        raise InputError(f"{registry.name} has no version {number}. `voltvar promote` lists the versions.")
    _require_pretrained(registry, versions[number])
    _require_same_feeder(study, registry, versions[number])
    registry.set_model_tag(_GATE_TAG, _NOT_THE_GATE)
    registry.set_alias("promoted", registry.mark_as_own(versions[number]))


def listing(registry: Registry) -> list[list[str]]:
    """Headings, and a row for each pretrained version."""
    aliases = {alias: version.version for alias in ("promoted", "champion") if (version := registry.aliased(alias))}
    chosen_by = "you" if users_choice(registry) else "the gate"
    cells = [["version", "made", "seed", "gap, %", "violation, p.u.", "dataset", "aliases"]]
    for version in registry.versions():
        if (tags := version.tags).get("stage") == "pretrain":
            made = time.strftime("%Y-%m-%d %H:%M", time.localtime(version.creation_timestamp / 1000))
            held = ", ".join(alias for alias, number in aliases.items() if number == version.version)
            scores = [tags.get(name, "") for name in ("seed", "validation_gap_percent", "validation_violation_pu")]
            held = held.replace("promoted", f"promoted by {chosen_by}")
            cells.append([str(version.version), made, *scores, tags.get("dataset_sha256", "")[:8], held])
    return cells


def release(registry: Registry) -> None:
    """Hand the choice back to the gate."""
    if current := registry.aliased("promoted"):
        registry.set_model_tag(_GATE_TAG, str(current.version))


def _carry_choice_over(store: Store, registry: Registry, files: LearnerFiles) -> None:
    """On a shared server a copy of a study starts a model of its own. The user's choice came along on disk."""
    with suppress(FileNotFoundError, json.JSONDecodeError):  # no earlier choice
        earlier = json.loads(files.promotion.read_bytes())
        if earlier.get("by") != "user" or earlier.get("model") == registry.name:
            return
        if "study" in earlier:  # only then was the checkpoint known to be the study's own
            registry.set_alias("promoted", registry.register(files.promoted))
        else:
            print(f"Your choice was made in {earlier.get('model')}, which is not this study's. The gate chooses again.")


def _set_by_gate(registry: Registry, version: Version) -> None:
    current = registry.aliased("promoted")
    if current is None or current.version != version.version:
        # Killed between the tag and the alias, neither version may look like a user's choice.
        registry.set_model_tag(_GATE_TAG, f"{version.version} {current.version if current else ''}")
        registry.set_alias("promoted", version)
    registry.set_model_tag(_GATE_TAG, str(version.version))


def _restore_champion(registry: Registry, files: LearnerFiles) -> None:
    """A new store knows nothing of a fine-tuning that DVC will not repeat."""
    try:
        if read_description(files.finetuned).parent_sha256 == sha256(files.promoted):
            registry.crown(files)
    except InputError:
        pass  # DVC sees a missing or damaged output too, and fine-tunes again


def _require_own(registry: Registry, version: Version) -> None:
    if not registry.owns(version):
        raise InputError(
            f"The alias `promoted` is on {registry.name} version {version.version}, which is not known to be this "
            "study's. Choose a version that this study made with `voltvar promote VERSION`, or let the gate choose "
            "with `voltvar promote --auto`."
        )


def _require_pretrained(registry: Registry, version: Version) -> None:
    if version.tags.get("stage") != "pretrain":
        raise InputError(
            f"{registry.name} version {version.version} is no pretrained checkpoint, so it cannot be promoted. "
            "Choose one that `voltvar promote` lists."
        )


def _require_same_feeder(study: Study, registry: Registry, version: Version) -> None:
    """Its buses and devices must be those of the study's own pretrained checkpoint."""
    own = study.learner(registry.learner).pretrained
    with tempfile.TemporaryDirectory() as scratch:
        (copy := Path(scratch) / "checkpoint").write_bytes(registry.download(version))
        if own.exists():
            theirs, ours = read_description(copy).feeder, read_description(own).feeder
            check_identity(f"{registry.name} version {version.version}", theirs, ours)


def _describe(log: MlflowLog, study: Study, version: Version, by: str) -> None:
    log.params({"feeder": study.params.feeder, "version": version.version, "by": by, **study.params.pick("gate")})
    log.metrics({name: float(value) for name, value in version.tags.items() if name.startswith("validation_")})
    log.tags({"model": version.name})
    log.dataset(study.relative(study.transitions), version.tags["dataset_sha256"])
    log.link(version.run_id)
