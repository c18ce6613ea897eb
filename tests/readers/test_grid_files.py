import json
import pickle

import h5py
import numpy as np
import openpyxl
import pandapower as pp
import pytest
from scipy.io import savemat

from grids import messy_net
from voltvar.commands.main import main
from voltvar.config import GridParams
from voltvar.errors import InputError
from voltvar.grid import Feeder, make_power_flow
from voltvar.grid.solver.batched import BatchedFlow
from voltvar.readers.grids.matlab import evaluate
from voltvar.readers.grids.model import build_model, true_feeder
from voltvar.readers.grids.source import SourceGrid, read_grid_file

# 2 MW and 1 MVAr behind 3 + 4j ohms, at 10 kV.
CASE = """function mpc = two
%% Größe: a comment with ] and ; in it
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ % in kW
    5  3  0     0     0 0 1 1 0 10 1 1.1 0.9;
    20 1  2000, 1e3   0 0 1 1 0 10 1 ...
        1.1 0.9
];
mpc.gen = [5 0 0 10 -10 1 100 1 10 0];
mpc.branch = [5 20 3 4 0 0 0 0 0 0 1 -360 360];
mpc.bus_name = {'Head'; 'O''Hare'};
"""
CONVERSION = """[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
    VA, BASE_KV] = idx_bus;
[F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
volts = mpc.bus(1, BASE_KV) * 1e3;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / (mpc.baseMVA * 1e6));
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""
HALF = 0.5 - (0.03 * 2 + 0.04 * 1)
VM_PU = np.sqrt(HALF + np.sqrt(HALF**2 - 0.05**2 * 5))
TWO_BUSES = {"buses": 2, "load_mw": 2, "loss_mw": 0.03 * 5 / VM_PU**2, "min_vm_pu": VM_PU}


def facts(path, **params):
    summary = read_grid_file(path, GridParams(**params)).summary()
    return {key: summary[key] for key in TWO_BUSES}


def matrices(text):
    return {name: evaluate(text, "")[f"mpc.{name}"] for name in ("baseMVA", "bus", "gen", "branch")}


def model_of(**params):
    return build_model(SourceGrid(messy_net(), "messy.json", []), "messy", GridParams(substation_vm_pu=None, **params))


@pytest.mark.parametrize(("name", "write"), [("a.json", pp.to_json), ("a.xlsx", pp.to_excel)])
def test_inspect_agrees_with_pandapower(tmp_path, capsys, name, write):
    write(net := messy_net(), str(tmp_path / name))
    pp.runpp(net, numba=False)
    main(["inspect", str(tmp_path / name), "--json"])
    found = json.loads(capsys.readouterr().out)
    loss_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    assert [found[key] for key in TWO_BUSES] == pytest.approx([12, 6.0, loss_mw, net.res_bus.vm_pu.min()])


def test_a_workbook_that_was_edited_by_hand(tmp_path):
    pp.to_excel(messy_net(), str(path := tmp_path / "a.xlsx"))
    expected, workbook = facts(path), openpyxl.load_workbook(path)
    for cell in workbook["line"][1][1:]:
        cell.value = cell.value.upper()
    workbook["bus"].insert_cols(1)
    workbook["bus"].insert_rows(1, 2)
    workbook["bus"]["A1"] = "Our buses"
    workbook.save(path)
    assert facts(path) == expected


def test_json_of_the_first_version_is_in_kilowatts(tmp_path):
    def table(**columns):
        return {name: dict(enumerate(values)) for name, values in columns.items()}

    line = {"r_ohm_per_km": [3], "x_ohm_per_km": [4], "c_nf_per_km": [0], "max_i_ka": [1], "df": [1], "parallel": [1]}
    columns = ("bus", "p_kw", "q_kvar", "scaling", "in_service", "type")
    net = {
        "bus": table(name=["a", "b"], vn_kv=[10, 10], type=["b", "b"], in_service=[True, True]),
        "line": table(from_bus=[0], to_bus=[1], length_km=[1], in_service=[True], **line),
        "load": table(name=["x"], bus=[1], p_kw=[2000], q_kvar=[1000], scaling=[1], in_service=[True]),
        **{name: table(**dict.fromkeys(columns, ())) for name in ("sgen", "gen")},
        "ext_grid": table(bus=[0], vm_pu=[1], va_degree=[0], in_service=[True]),
    }
    (tmp_path / "old.json").write_text(json.dumps(net | {"version": 1.4, "f_hz": 50, "sn_kva": 1000}))
    assert facts(tmp_path / "old.json") == pytest.approx(TWO_BUSES)


def test_no_file_can_run_code(tmp_path, monkeypatch):
    marker = tmp_path / "ran"
    (tmp_path / "planted.py").write_text(f"open({str(marker)!r}, 'w').close()\nclass Thing: pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    thing = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    call = {"_module": "builtins", "_class": "eval", "_object": f"open({str(marker)!r}, 'w')"}
    content = json.loads(pp.to_json(messy_net()))
    buses = json.loads(content["_object"]["bus"]["_object"])
    buses["data"][0][0], buses["data"][1][0] = thing, call
    content["_object"]["bus"]["_object"] = json.dumps(buses)
    content["_object"] |= {"extra": thing, "user_pf_options": {"a": thing, "b": call}}
    (tmp_path / "a.json").write_text(json.dumps(content))
    assert len(read_grid_file(tmp_path / "a.json", GridParams()).net.bus) == 12

    class Pickled:
        def __reduce__(self):
            return open, (str(marker), "w")

    for name in ("b.p", "b.json", "b.mat", "b.xlsx"):
        (tmp_path / name).write_bytes(pickle.dumps(Pickled()))
        with pytest.raises(InputError, match=name):
            read_grid_file(tmp_path / name, GridParams())
    assert not marker.exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_a_case_files_conversion_lines_are_honoured(tmp_path, encoding):
    (tmp_path / "two.m").write_text(CASE + CONVERSION, encoding, newline="\r\n")
    assert facts(tmp_path / "two.m") == pytest.approx(TWO_BUSES)


@pytest.mark.parametrize(
    "statement",
    ["system('ls');", "mpc = scale_load(2, mpc);", "for k = 1:2", "mpc.bus(3, 3) = 1;", "x = 1:1e12;", "x = [1 2; 3];"],
)
def test_any_other_statement_is_refused_by_line(tmp_path, statement):
    (tmp_path / "two.m").write_text(f"{CASE}{statement}\n", "utf-8")
    with pytest.raises(InputError, match=r"two\.m, line 13: voltvar does not understand"):
        facts(tmp_path / "two.m")


def test_arithmetic_is_matlabs():
    found = evaluate("a = [1 -2, 3 - 1 -2^2 2^-1]; a(1, end) = a(1, 2) * sin(acos(0.6));", "")["a"]
    np.testing.assert_allclose(found, [[1, -2, 2, -4, -1.6]])


@pytest.mark.parametrize("struct", ["any_name", None, "hdf5"])
def test_a_mat_file_with_any_struct_or_none(tmp_path, struct):
    case = matrices(CASE + CONVERSION)
    if struct == "hdf5":
        with h5py.File(tmp_path / "two.mat", "w", userblock_size=512) as file:
            file.create_group("mpc").update({name: matrix.T for name, matrix in case.items()})
    else:
        savemat(tmp_path / "two.mat", {struct: case} if struct else case)
    assert facts(tmp_path / "two.mat") == pytest.approx(TWO_BUSES)


def test_ohms_and_kilowatts_are_asked_for(tmp_path):
    savemat(tmp_path / "two.mat", {"mpc": matrices(CASE)})
    with pytest.raises(InputError, match=f"--impedance-unit ohm --power-unit kW its lowest voltage is {VM_PU:.3f}"):
        facts(tmp_path / "two.mat")
    assert facts(tmp_path / "two.mat", impedance_unit="ohm", power_unit="kW") == pytest.approx(TWO_BUSES)


def test_the_model_solves_as_the_file_does():
    model, net = model_of(), messy_net()
    pp.runpp(net, numba=False)
    plants_mw = model.sgens.groupby("bus").p_mw.sum().reindex(net.bus.index, fill_value=0).to_numpy()
    flow = make_power_flow(model.net)
    solution = flow.solve(model.net.load.p_mw.to_numpy() - plants_mw, model.net.load.q_mvar.to_numpy())
    assert isinstance(flow, BatchedFlow) and "70, 71, 80" in model.notes[0]
    np.testing.assert_allclose(solution.vm_pu, net.res_bus.vm_pu.fillna(0), atol=1e-8)
    branches_mw = net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum()
    assert solution.loss_mw == pytest.approx(branches_mw, abs=1e-7)


def test_devices_come_from_the_sgens_that_have_supply():
    devices = model_of().devices
    assert [(device.bus, device.sgens) for device in devices] == [(55, [4, 9]), (41, [11])]
    assert devices[0].max_q_mvar == pytest.approx(0.44 * 3) and model_of(max_devices=1).devices == devices[:1]


def test_devices_and_limits_by_name_or_index():
    devices = [{"bus": "Bus 12", "min_q_mvar": -1, "max_q_mvar": 2}, {"bus": 61, "min_q_mvar": 0, "max_q_mvar": 1}]
    net = model_of(devices=devices, limits=[{"buses": ["Bus 55", 3], "min_vm_pu": 0.99}]).net
    assert net.sgen.bus.tolist() == [12, 61] and net.bus.query("min_vm_pu == 0.99").index.tolist() == [3, 55]


@pytest.mark.parametrize(("bus", "message"), [("Bus12", "Did you mean.*Bus 12"), (71, "no supply"), (1, "3 to 90")])
def test_a_device_at_a_wrong_bus_is_refused(bus, message):
    with pytest.raises(InputError, match=f"grid.devices.0.bus.*{message}"):
        model_of(devices=[{"bus": bus, "min_q_mvar": -1, "max_q_mvar": 1}])


def test_a_second_file_gives_the_true_network_alone():
    model, other, params = model_of().net, messy_net(), GridParams(substation_vm_pu=None)
    other.line["length_km"], other.load["p_mw"] = 4.0, 0.0
    true = true_feeder(SourceGrid(other, "true.json", []), Feeder.from_net(model), params).net
    assert (true.line.length_km == 4).all() and true.load.equals(model.load) and true.sgen.equals(model.sgen)
    other.switch["closed"] = False
    with pytest.raises(InputError, match=r"true\.json must supply the same buses.*41, 55"):
        true_feeder(SourceGrid(other, "true.json", []), Feeder.from_net(model), params)
