import pytest

from imports import ROOT
from voltvar.config import Params
from voltvar.config.params_file import load_params, setting_names
from voltvar.errors import InputError

TEXT = (ROOT / "params.yaml").read_text()


def load(tmp_path, content):
    (tmp_path / "params.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_params(tmp_path / "params.yaml")


def test_the_shipped_file_is_the_benchmark():
    assert load_params(ROOT / "params.yaml") == Params()


def test_every_setting_is_documented():
    page = (ROOT / "docs" / "parameters.md").read_text(encoding="utf-8")
    assert [name for name in setting_names(Params) if f"{name.rpartition('.')[2]}`" not in page] == []


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("1.0e-5", "1e-5").replace("gamma: 0.0", "gamma: 0"),
    ],
)
def test_reads_as_people_save_it(tmp_path, content):
    assert load(tmp_path, content) == Params()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("seed: 1\ntrue_grid:\n  bais: 1", r"line 3: `true_grid.bais` is no setting. Did you mean `true_grid.bias`"),
        ("gamma: 0.9", r"Did you mean `agent.gamma` or `paper.gamma`"),
        ("feeder: ../grid", r"line 1: in `feeder`"),
        ("history: {files: [{file: a.csv, unit: kVA}]}", r"`history.files.0.unit`.*should be W, kW"),
        ("true_grid:\n  bias: 1,25", r"line 2: `true_grid.bias` is '1,25', but should be a valid number"),
        ("true_grid: {bias: .nan}", "finite"),
        ("seed: true", "valid integer"),
        ("seed:", "is empty"),
        ("safety: {enabled: yes}", "true or false"),
        ("safety: off", "section"),
        ("seed: -1\npretrain: {updates: -1}", r"(?s)line 1: `seed`.*line 2: `pretrain.updates`"),
        ("seed: 1\nseed: 2", "line 2: this is not valid YAML.*duplicate"),
        ("grid:\n\tmin_vm_pu: 0.9", "line 2.*indent with spaces"),
        ("grid: {min_vm_pu: 1.06}", r"min_vm_pu \(1.06\) must be below max_vm_pu"),
        ("grid: {devices: [{bus: 3, min_q_mvar: 0}]}", r"`grid.devices.0.max_q_mvar` is missing"),
        ("learners: [alsac, alsac]", "once"),
        ("finetune: {days: 127}", "leave 126"),
        ("", "holds no settings"),
        ("seed: 1".encode("utf-16"), "is UTF-16.*Save it as UTF-8"),
        ("seed: 1\n# größe".encode("cp1252"), "line 2: the file is not UTF-8"),
        ("#" * 1_000_001, "larger than 1 MB"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_says_what_is_wrong_and_where(tmp_path, content, message):
    with pytest.raises(InputError, match=message) as refusal:
        load(tmp_path, content)
    assert "params.yaml" in str(refusal.value)
