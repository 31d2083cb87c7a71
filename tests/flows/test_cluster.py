"""Runs on a separate `dask scheduler` with `dask worker`s, and on S3."""

import fsspec
import psutil
import pytest
import trustme

from tests.commands import copy_packages, free_port
from tests.flows.studies import GATE, results, tables, write_study

pytestmark = pytest.mark.slow

LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0")
RUN = ("caci", "run", "study.toml", "--no-tracking", "--no-figures", "--out")


def start_cluster(shell, protocol="tcp", env=None, workers=({}, {})):
    """Each of `workers` holds options for one `dask worker`, which starts in a folder of its own."""
    port = free_port()
    address, elsewhere = f"{protocol}://127.0.0.1:{port}", shell.folder / "elsewhere"
    elsewhere.mkdir(exist_ok=True)
    shell.start("dask", "scheduler", *LOOPBACK, "--port", port, "--protocol", protocol, env=env, cwd=elsewhere)
    started = [
        shell.start(
            *("dask", "worker", address, *LOOPBACK, "--protocol", protocol, "--nthreads", 1, "--no-nanny"),
            env={**(env or {}), **own.get("env", {})},
            cwd=elsewhere,
        )
        for own in workers
    ]
    for worker in started:
        worker.reach(lambda worker=worker: "Registered to" in worker.output, "a worker to join")
    return address


def tls_settings(folder, name, authority, trusted):
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / f"{name}.pem")
    trusted.cert_pem.write_to_path(folder / "ca.pem")
    prefix = "DASK_DISTRIBUTED__COMM__"
    certificates = {
        f"{prefix}TLS__{role}__CERT": str(folder / f"{name}.pem") for role in ("SCHEDULER", "WORKER", "CLIENT")
    }
    return {f"{prefix}REQUIRE_ENCRYPTION": "True", f"{prefix}TLS__CA_FILE": str(folder / "ca.pem"), **certificates}


def test_a_tls_cluster_equals_one_process_even_when_it_loses_one(caci, shell, tmp_path):
    caci("generate", "yelp", "--out", "dump", "--size", "3MB")
    (tmp_path / "gate.py").write_text(GATE)
    experiments = (
        {"mechanisms": ["caci", "adaptive"], "ledger": True},
        {"name": "b", "setting": "online", "mechanisms": ["gate:Gate"]},
    )
    write_study(tmp_path, *experiments, dataset={"kind": "yelp", "path": "dump"})
    caci("run", "study.toml", "--out", "alone")
    authority = trustme.CA()
    secure = tls_settings(tmp_path, "ours", authority, authority)
    address = start_cluster(shell, "tls", secure)

    shell.run("caci", "run", "study.toml", "--no-tracking", "--out", "whole", "--scheduler", address, env=secure)
    assert tables(tmp_path / "whole") == tables(tmp_path / "alone")
    assert (tmp_path / "whole/figures/trial_budget.png").exists()

    (tmp_path / "hold").touch()
    run = shell.start(*RUN, "maimed", "--scheduler", address, env=secure)
    waiting = run.reach(lambda: list(tmp_path.glob("waiting-*")), "the gate")
    psutil.Process(int(waiting[0].name.partition("-")[2])).kill()
    (tmp_path / "hold").unlink()
    run.wait()
    assert tables(tmp_path / "maimed") == tables(tmp_path / "alone")

    (tmp_path / "gate.py").write_text(GATE.replace("np.ones(len(workers))", "workers.contexts[:, 0]"))
    shell.run(*RUN, "whole", "--scheduler", address, env=secure)  # the surviving process has the old module loaded
    caci("run", "study.toml", "--out", "edited")
    assert tables(tmp_path / "alone") != tables(tmp_path / "whole") == tables(tmp_path / "edited")

    for stranger in ({}, tls_settings(tmp_path, "theirs", trustme.CA(), authority)):
        refused = shell.start(*RUN, "refused", "--scheduler", address, env=stranger)
        assert refused.process.wait() in (1, 2)
        assert address in refused.output
        assert "Traceback" not in refused.output
    assert not (tmp_path / "refused/.caci/partitions").exists()

    shell.run(*RUN, "local", "--processes", 1, env=secure)  # the same settings must not break a local cluster
    assert shell.beyond_loopback() == []


def test_an_unreachable_scheduler(shell, tmp_path):
    write_study(tmp_path)
    address = f"tcp://127.0.0.1:{free_port()}"
    output = shell.run("caci", "run", "study.toml", "--out", "out", "--scheduler", address, status=1)
    assert f"cannot connect to the Dask scheduler at {address}" in output
    assert len({line.split()[0] for line in shell.addresses.read_text().splitlines()}) == 1  # no server was started


def test_a_process_with_another_version_is_named(shell, tmp_path):
    write_study(tmp_path)
    copy_packages(tmp_path / "other")
    with (tmp_path / "other/mechanisms/auction.py").open("a") as source:
        source.write("# edited\n")
    other = {"PYTHONPATH": f"{tmp_path / 'other'}:{shell.environment['PYTHONPATH']}"}
    address = start_cluster(shell, workers=[{}, {"env": other}])
    output = shell.run(*RUN, "out", "--scheduler", address, status=1)
    assert output.count("tcp://127.0.0.1") == 2  # the odd one, and the command to run again
    assert "has caci 1." in output


@pytest.fixture
def s3(shell):
    """The environment for a local S3 server with an empty bucket `data`."""
    port = free_port()
    server = shell.start("moto_server", "-H", "127.0.0.1", "-p", port)
    server.reach(lambda: "Running on" in server.output, "S3")
    url = f"http://127.0.0.1:{port}"
    system = fsspec.filesystem("s3", endpoint_url=url, key="test", secret="test", use_listings_cache=False)
    system.mkdir("data")
    keys = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_EC2_METADATA_DISABLED": "true"}
    return system, {**keys, "AWS_ENDPOINT_URL": url, "AWS_DEFAULT_REGION": "us-east-1", "CACI_CACHE": ""}


def test_input_and_output_on_s3(caci, shell, tmp_path, s3):
    system, env = s3
    caci("generate", "yelp", "--out", "dump", "--size", "2MB")
    write_study(tmp_path, {"ledger": True}, dataset={"kind": "yelp", "path": "dump"})
    caci("run", "study.toml", "--out", "alone")
    system.put(str(tmp_path / "dump"), "data/dump", recursive=True)
    arguments = *RUN, "s3://data/out", "--yelp", "s3://data/dump", "--scheduler", start_cluster(shell, env=env)
    shell.run(*arguments, env=env)
    assert "Reused 4 of 4 runs" in shell.run(*arguments, env=env)
    shell.run("caci", "report", "s3://data/out", env=env)
    system.get("data/out", str(tmp_path / "fetched"), recursive=True)
    assert tables(tmp_path / "fetched") == tables(tmp_path / "alone")
    assert len(results(tmp_path / "fetched")) == 4
    assert shell.beyond_loopback() == []


def test_a_process_that_cannot_reach_the_output_is_named(shell, tmp_path, s3):
    write_study(tmp_path)
    _, env = s3
    lost = {"AWS_ENDPOINT_URL": f"http://127.0.0.1:{free_port()}", "AWS_MAX_ATTEMPTS": "1"}
    address = start_cluster(shell, env=env, workers=[{}, {"env": lost}])
    output = shell.run(*RUN, "s3://data/out", "--scheduler", address, env=env, status=1)
    assert output.count("cannot use s3://data/out") == 1
