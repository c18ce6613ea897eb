"""What produced the results: checkpoints, data and parameters."""

import io
from collections.abc import Mapping, Sequence

from ruamel.yaml import YAML

from voltvar.config.methods import METHODS
from voltvar.files.checkpoints import read_description
from voltvar.files.stored import sha256
from voltvar.study import Study

_DIGITS = 12


def checkpoint_cells(study: Study, trained: Sequence[str], versions: Mapping[str, str]) -> list[list[str]]:
    """`versions` names the registered checkpoints by their hashes."""
    cells = [["method", "checkpoint", "in MLflow", "made by", "SHA-256", "its dataset"]]
    for method in trained:
        files = study.learner(method)
        one_stage = METHODS[method].group == "paper" or METHODS[method].plant_only
        for path in (files.champion,) if one_stage else (files.promoted, files.champion):
            digest, description = sha256(path), read_description(path)
            made = [versions.get(digest, "not registered"), description.stage]
            cells.append([method, path.stem, *made, digest[:_DIGITS], description.dataset_sha256[:_DIGITS]])
    return cells


def data_cells(study: Study) -> list[list[str]]:
    paths = {"model": study.approximate, "true grid": study.true, "history": study.history}
    paths |= {"dataset": study.transitions} | {name: study.own_method(name) for name in study.params.compare.own}
    return [["what", "file", "SHA-256"], *([n, study.relative(p), sha256(p)[:_DIGITS]] for n, p in paths.items())]


def parameters_text(study: Study) -> str:
    yaml = YAML(typ="safe")
    yaml.default_flow_style, yaml.sort_base_mapping_type_on_output = False, False  # type: ignore[assignment]
    with io.StringIO() as text:
        yaml.dump(study.params.model_dump(), text)
        return text.getvalue()
