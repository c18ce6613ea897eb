"""What `init` takes from a user's files of their inverters, and what it assumes."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

from voltvar.commands.draft import _meters
from voltvar.commands.main import main
from voltvar.config import Device, GridParams, Params
from voltvar.config.scenarios import LASTING_ERRORS, scenario_settings
from voltvar.errors import InputError
from voltvar.grid import Feeder, benchmark_net
from voltvar.readers import case
from voltvar.readers.logs.capability import as_logged, require_device_power
from voltvar.readers.logs.log import Log
from voltvar.readers.reading import read_source
from voltvar.study import Study

SCRIPT = Path(__file__).parents[1] / "inputs" / "inverter_limits.dss"


def modelled(path, is_new):
    params = Params(feeder="own", grid={"substation_vm_pu": None})
    return case.make_model(read_source(path, params.grid), params, is_new=is_new)


@pytest.fixture
def grid_file(tmp_path):
    """Three inverters without spare kVA. The last two have capability curves."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, 4, 20.0)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, buses[:-1], buses[1:], 3.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, buses[1:], 1.5, 0.9)
    pp.create_sgens(net, buses[1:], 1.0, sn_mva=1.0, type="PV", name=["silent", "awake", "late"])
    points = [(0, 0.0, 0.4), (0, 1.0, 0.4), (1, 0.0, 0.0), (1, 0.1, 0.2), (1, 0.3, 0.4), (1, 1.0, 0.4)]
    curves = pd.DataFrame(points, columns=["id_q_capability_curve", "p_mw", "q_max_mvar"])
    net["q_capability_curve_table"] = curves.assign(q_min_mvar=-curves.q_max_mvar)
    net.sgen["id_q_capability_characteristic"] = pd.array([None, 0, 1], "Int64")
    net.sgen["curve_style"] = [None, "straightLineYValues", "straightLineYValues"]
    create_q_capability_characteristics_object(net)
    pp.to_json(net, tmp_path / "own.json")
    return tmp_path / "own.json"


def test_a_new_study_follows_the_file_or_else_ieee_1547(grid_file, tmp_path, capsys):
    main(["init", str(tmp_path / "study"), "--grid", str(grid_file)])
    said, devices = capsys.readouterr().out, Study.open(tmp_path / "study").params.grid.devices
    assert [(each.night_mode, each.no_vars_below_mw, each.full_vars_from_mw) for each in devices] == [
        (False, None, None),
        (True, None, None),
        (False, 0.1, 0.3),
    ]
    assert {each.priority for each in devices} == {"var"}
    assert "A night mode in every inverter would save" in said and "kVA more in all" in said
    assert "--scenario utility" in said and "cannot give" not in said


def test_an_existing_study_keeps_its_ranges_with_a_warning(grid_file):
    model = modelled(grid_file, is_new=False)
    notes = "\n".join(model.notes)
    assert not Feeder.from_net(model.net).device_set.has_varying_range
    assert "file, 'late' cannot give their whole reactive range by night" in notes
    assert "'silent', 'awake', 'late' cannot give their whole reactive range at full power" in notes


def test_a_script_has_a_night_mode_only_if_it_says_so(tmp_path):
    text = SCRIPT.read_text().replace("kvarmaxabs=0", "kvarmaxabs=0 varfollowinverter=no")
    (path := tmp_path / "own.dss").write_text(text)
    feeder = Feeder.from_net(modelled(path, is_new=True).net)
    assert feeder.devices.name.tolist() == ["sleeps", "ramps", "watts_first", "injects_only", "plain"]
    assert feeder.device_set.range_at(np.full(5, 0.1)).highest == pytest.approx([0, 0, 0.22, 0.44, 0.22])
    assert feeder.device_set.executed(np.ones(5), np.ones(5)) == pytest.approx([0.44, 0.44, 0, 0.44, 0.44])


def test_a_log_corrects_what_was_assumed():
    limits = {"min_q_mvar": -0.4, "max_q_mvar": 0.4, "peak_p_mw": 1.0, "sn_mva": 1.0}
    devices = [Device(bus=bus, **limits, night_mode=False, priority="var") for bus in (17, 21, 24)]
    feeder = Feeder.from_net(benchmark_net("case33bw", GridParams(devices=devices)))
    places = np.append(feeder.places.setpoint_mvar, feeder.places.device_p_mw[:2])
    by_night, by_day = [0.0, 0.3, 0.0, 0.0, 0.0], [0.3, 0.4, 0.3, 0.9, 1.0]
    table = np.repeat([by_night, by_day], 48, axis=0)
    log = Log(feeder, "log.csv", pd.date_range("2024", periods=96, freq="15min"), places, [*"abcde"], table)
    (sound, better, unseen), _ = as_logged(devices, log)
    assert sound == devices[0]
    assert better.night_mode and better.sn_mva == pytest.approx(np.hypot(1.0, 0.4), abs=1e-5)
    assert unseen.night_mode is None and unseen.priority is None
    with pytest.raises(InputError, match="no active power of 'inverter_24'"):
        require_device_power(log)


def test_meters_and_logs_add_to_a_scenario():
    utility = scenario_settings(["utility"], "")
    with_meter = utility | _meters(SimpleNamespace(scenario=["utility"], meter=["11"], log=[]))
    assert [name for name in utility if with_meter[name] != utility[name]] == ["grid.meters"]
    with_log = _meters(SimpleNamespace(scenario=[], meter=[], log=["log.csv"]))
    assert {name: with_log[name] for name in LASTING_ERRORS} == LASTING_ERRORS
