"""`regenjax study` in real processes: killed, resumed, on several devices and on two hosts."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import jax
import pytest
from support import assert_close

import regenjax as rj
from regenjax.calls.study.record import score_rows

pytestmark = pytest.mark.slow
STUDY = "study example:mm1 --replications 12000 --cycles 4000 --method split --no-coverage --json"


def start(*options, devices=None):
    command = [sys.executable, "-m", "regenjax", *STUDY.split(), *map(str, options)]
    environment = os.environ | ({"JAX_NUM_CPU_DEVICES": str(devices)} if devices else {})
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=environment
    )


def scores(process):
    out, err = process.communicate(timeout=200)
    assert process.returncode == 0, err
    return out and [
        json.loads(out)["scores"][0][name] for name in ("bias", "variance", "mse_stderr")
    ]


def two_hosts(*options, devices=(None, None)):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return [
        start(
            "--coordinator",
            address,
            "--processes",
            2,
            "--process-id",
            i,
            *options,
            devices=devices[i],
        )
        for i in (0, 1)
    ]


def kill_once_begun(process, path, how=signal.SIGKILL):
    deadline = time.monotonic() + 200
    while not path.exists() and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.002)
    process.send_signal(how)
    process.communicate(timeout=60)


@pytest.fixture(scope="module")
def unbroken():
    setting = {"methods": ["split"], "coverage": False}
    found = rj.study(rj.load("example:mm1"), 12_000, 4000, devices=jax.devices()[:1], **setting)
    row = score_rows(found)[0]
    return [row[name] for name in ("bias", "variance", "mse_stderr")]


def test_killed_then_resumed_on_three_devices(tmp_path, unbroken):
    path = tmp_path / "study.rj"
    kill_once_begun(start("--checkpoint", path), path)
    assert 0 < rj.Study.load(path).replications < 12_000
    assert_close(scores(start("--checkpoint", path, devices=3)), unbroken, 1e-9)


def test_two_hosts_lose_one_and_resume(tmp_path, unbroken):
    path = tmp_path / "study.rj"
    first, second = two_hosts("--checkpoint", path)
    try:
        kill_once_begun(second, path)
        assert "Lost touch with another process" in first.communicate(timeout=60)[1]
        assert first.returncode != 0
        assert 0 < rj.Study.load(path).replications < 12_000
        first, second = two_hosts("--checkpoint", path, devices=(3, 2))
        assert_close(scores(first), unbroken, 1e-9)
        assert scores(second) == ""
    finally:
        first.kill()
        second.kill()


def test_sigterm_saves_and_stops_every_process(tmp_path):
    path = tmp_path / "study.rj"
    first, second = two_hosts("--checkpoint", path, "--replications", 10**8)
    try:
        kill_once_begun(first, path, signal.SIGTERM)
        second.terminate()
        second.communicate(timeout=60)
        assert first.returncode == -signal.SIGTERM
        assert second.returncode != 0
    finally:
        first.kill()
        second.kill()
    shown = subprocess.run(
        [sys.executable, "-m", "regenjax", "show", path], capture_output=True, text=True
    )
    assert "unfinished: 100,000,000 replications were asked for" in shown.stdout


@pytest.mark.skipif(not shutil.which("mpirun"), reason="needs Open MPI")
def test_under_mpirun_on_loopback(unbroken):
    launch = "mpirun -n 2 --allow-run-as-root --oversubscribe --mca oob_tcp_if_include lo"
    command = [*launch.split(), sys.executable, "-m", "regenjax", *STUDY.split(), "--distributed"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as job:
        assert_close(scores(job), unbroken, 1e-9)
