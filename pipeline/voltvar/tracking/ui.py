"""The MLflow UI on a study's store."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
import webbrowser
from pathlib import Path

from voltvar.errors import InputError, VoltvarError
from voltvar.tracking.runs import OPENING_SCORES
from voltvar.tracking.store import Store, open_store

_HOST = "127.0.0.1"
_VIEW = "methods"
_COLUMNS = {"metrics": OPENING_SCORES, "params": ("feeder", "seed")}


def serve(root: Path, port: int, open_browser: bool) -> None:
    """Serve until interrupted. If `MLFLOW_TRACKING_URI` names a server, that server is the UI."""
    if not 0 < port < 65536:
        raise InputError(f"--port is {port}. Give one from 1 to 65535.")
    with open_store(root) as store:
        uri, page = store.uri, _first_page(store)
    if uri.startswith(("http://", "https://")):
        _show(uri.rstrip("/") + page, open_browser)
        return
    if _listening(port):
        raise InputError(f"Port {port} is in use. Choose another with `voltvar ui --port {port + 1}`.")
    log = root / "mlruns" / "ui.log"
    command = [sys.executable, "-m", "mlflow", "server", "--host", _HOST, "--port", str(port), "--workers", "1"]
    command += ["--backend-store-uri", uri, "--no-serve-artifacts"]
    command += ["--default-artifact-root", (root.resolve() / "mlruns" / "artifacts").as_uri()]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}  # half a dozen idle processes
    for name in ("SIGTERM", "SIGHUP"):  # a closed terminal must not leave the server behind
        signal.signal(getattr(signal, name, signal.SIGTERM), signal.default_int_handler)
    with log.open("w") as output:
        server = subprocess.Popen(command, stdout=output, stderr=output, env=environment, start_new_session=True)
    try:
        while server.poll() is None and not _listening(port):
            time.sleep(0.2)
        if server.poll() is None:
            _show(f"http://{_HOST}:{port}{page}", open_browser)
            print("Press Ctrl+C to stop it.", flush=True)
        server.wait()
        raise VoltvarError(f"The MLflow UI stopped. {log} says why.")
    except KeyboardInterrupt:
        if sys.platform == "win32":
            server.terminate()
        else:
            os.killpg(server.pid, signal.SIGTERM)
        server.wait()


def _first_page(store: Store) -> str:
    """The scored methods side by side, as a view that is saved in the store. Before there is one, all runs."""
    page, scored = f"/#/experiments/{store.experiment_id}/runs?workflowType=machine_learning", "tags.method LIKE '%'"
    if not store.client.search_runs([store.experiment_id], scored, max_results=1):
        return page
    columns = [f"{kind}.`{name}`" for kind, names in _COLUMNS.items() for name in names]
    view = {"searchFilter": scored, "selectedColumns": columns, "runsHiddenMode": "SHOW_ALL"}
    store.client.set_experiment_tag(store.experiment_id, f"mlflow.sharedViewState.{_VIEW}", json.dumps(view))
    return f"{page}&viewStateShareKey={_VIEW}"


def _show(address: str, open_browser: bool) -> None:
    print(f"The MLflow UI is at {address}", flush=True)
    if open_browser:
        webbrowser.open(address)


def _listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((_HOST, port)) == 0
