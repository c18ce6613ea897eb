"""Our speed beside each peer's, in one run on one thread. Needs `pip install -e ".[peers]"`.

Each figure is the peer's time over ours, and the lowest of the three feeders.
"""

import argparse
import json
import os
import sys
from importlib.util import find_spec

from voltvar.runtime.process import prepare_process

KEYS = ("power_flow_batch", "opf", "update")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true", help="print one object; the details go to standard error")
    parser.add_argument("--only", nargs="+", choices=KEYS, default=KEYS)
    options = parser.parse_args()
    if "power_flow_batch" in options.only and not (find_spec("lightsim2grid") and find_spec("power_grid_model")):
        parser.error('the peers are not installed. Run `pip install -e ".[peers]"`.')
    prepare_process()
    os.environ["VOLTVAR_PROGRESS"] = "0"

    import pairs
    from voltvar.config import Params
    from voltvar.grid import Feeder, benchmark_net
    from voltvar.history import assign_profiles, simbench_history
    from voltvar.simulation.setting import Setting

    ratios: dict[str, float] = {}
    for feeder in ("case33bw", "case69", "case118zh"):
        assign_profiles(net := benchmark_net(feeder))
        setting = Setting(Params(feeder=feeder), Feeder.from_net(net), simbench_history())
        for key in options.only:
            found = getattr(pairs, key)(setting, rounds=5)
            ratios[key] = min(ratios.get(key, found.ratio), found.ratio)
            times = f"{1e6 * found.ours_s:10.2f} us against {1e6 * found.peer_s:10.2f} us"
            line = f"{feeder:10} {key:17} {found.ratio:8.2f}x {times}  {found.peer}"
            print(line, file=sys.stderr if options.json else sys.stdout, flush=True)
    if options.json:
        print(json.dumps({key: round(ratio, 2) for key, ratio in ratios.items()}))
    else:
        print("\n".join(["", *(f"{key:17} {ratio:8.2f}x" for key, ratio in ratios.items())]))


if __name__ == "__main__":
    main()
