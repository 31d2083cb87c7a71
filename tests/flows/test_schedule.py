"""`caci serve` against a real Prefect server."""

import json
import os
import re
import signal
from itertools import pairwise

import httpx
import pytest

from tests.commands import until
from tests.flows.studies import GATE, TABLE, results, write_study, write_workers

pytestmark = pytest.mark.slow


def test_a_served_study_fires_by_itself_retries_and_sees_a_changed_input(caci, shell, tmp_path):
    caci("generate", "taxi", "--out", "dump", "--size", "1MB")
    write_workers(tmp_path)
    (tmp_path / "gate.py").write_text(GATE)
    (tmp_path / "fail").touch()
    write_study(tmp_path, {"mechanisms": ["gate:Gate"], "workers": None}, dataset=TABLE)
    home = {"PREFECT_HOME": str(tmp_path / "prefect")}
    served = shell.start(
        "caci", "serve", "study.toml", "--out", "out", "--every", "5s", "--processes", 1, "--no-figures", env=home
    )
    address = served.reach(lambda: re.search(r"Prefect UI: (http://127.0.0.1:\d+)", served.output), "the address")[1]
    api, latest = httpx.Client(base_url=f"{address}/api", trust_env=False, timeout=60), tmp_path / "out/latest"
    assert "<html" in api.get(address, follow_redirects=True).text

    served.reach(latest.exists, "the first firing")
    first = latest.resolve()
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d{6}Z", first.name)
    assert set(results(first).workers) == {80}
    assert "Reused 3 of 4 runs" in served.output  # the stage was tried again after the gate's one failure

    write_workers(tmp_path / "dump", size=50)
    (tmp_path / "dump/workers.csv").replace(tmp_path / "workers.csv")
    served.reach(lambda: set(results(latest).workers) == {50}, "a firing on the new table")
    assert set(results(first).workers) == {80}

    def on_demand(**parameters):
        deployment = api.get("/deployments/name/caci-prepare-taxi/on-demand").json()["id"]
        run = api.post(f"/deployments/{deployment}/create_flow_run", json={"parameters": parameters}).json()["id"]

        def ended():
            state = api.get(f"/flow_runs/{run}").json()["state"]
            return state if state["type"] in ("COMPLETED", "FAILED", "CRASHED") else None

        return served.reach(ended, "an on-demand run"), run

    studies = api.post("/deployments/filter", json={"flows": {"name": {"any_": ["caci-study"]}}}).json()
    api.post(f"/deployments/{studies[0]['id']}/pause_deployment").raise_for_status()
    done, _ = on_demand(paths=["dump"], out="ready", options={"window": "10min"})
    assert done["type"] == "COMPLETED"
    assert json.loads((tmp_path / "ready/quality.json").read_text())["window_s"] == 600

    failed, run = on_demand(paths=["dump"], out="never", options={"area": [10, 10, 11, 11]})
    assert (failed["type"], "10,10,11,11" in failed["message"]) == ("FAILED", True)
    of_run = {"flow_runs": {"id": {"any_": [run]}}, "task_runs": {"state": {"type": {"any_": ["FAILED"]}}}}
    assert until(lambda: api.post("/task_runs/filter", json=of_run).json(), "the task")[0]["run_count"] == 1
    assert "Traceback" not in served.output

    whole = {
        "flows": {"name": {"any_": ["caci-study"]}},
        "flow_runs": {"state": {"type": {"any_": ["COMPLETED", "FAILED"]}}},
    }
    runs = api.post("/flow_runs/filter", json={**whole, "sort": "START_TIME_ASC"}).json()
    assert [run["state_type"] for run in runs] == ["COMPLETED"] * len(runs)
    assert all(one["end_time"] <= after["start_time"] for one, after in pairwise(runs))

    served.process.terminate()
    served.process.wait(120)
    until(lambda: not served.family(), "every process to end")
    assert shell.beyond_loopback() == []


def test_a_schedule_survives_being_killed_during_a_firing_and_stops_cleanly(shell, tmp_path):
    (tmp_path / "gate.py").write_text(GATE)
    (tmp_path / "hold").touch()
    write_study(tmp_path, {"mechanisms": ["gate:Gate"]})
    command = "caci", "serve", "study.toml", "--out", "out", "--every", "3s", "--processes", 1, "--no-figures"
    killed = shell.start(*command)
    killed.reach(lambda: list(tmp_path.glob("waiting-*")), "the gate")
    assert "another caci is serving" in shell.run(*command, status=2)
    killed.process.kill()
    until(lambda: not killed.family(), "every process to follow")

    again = shell.start(*command)
    again.reach(lambda: len(list(tmp_path.glob("waiting-*"))) == 2, "a firing after the restart")
    os.killpg(again.process.pid, signal.SIGINT)
    assert "Traceback" not in again.wait()
    until(lambda: not again.family(), "every process to end")
