"""Several devices, and several processes on this machine, give one device's results."""

import json
import os
import socket
import subprocess
import sys
import time

import jax
import networkx as nx
import numpy as np
import pytest

import jaxddm as jd
from jaxddm._base.devices import Machine
from tests.truth import ROUTES

PROGRAM = """
import json, sys, jax
folder, *cluster = sys.argv[1:]
if cluster:
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    address = f"127.0.0.1:{cluster[0]}"
    jax.distributed.initialize(
        address, 2, int(cluster[1]), cluster_detection_method="deactivate", coordinator_bind_address=address
    )
import networkx as nx, jaxddm as jd
model = jd.CoupledDDM(nx.path_graph(3), 0.4)
result = jd.simulate(model, 1.0, 20_001)
graphs = [nx.path_graph(3), nx.cycle_graph(4)]
study = jd.sweep(jd.CoupledDDM, graphs, {"drift": 0.4, "threshold": 1.0}, 3_000, out=folder)
best = jd.optimize(model, jd.Wald(0.1), precision=0.01, max_trials=1)
numbers = [result.error_rate, result.decision_time_se, study["decision_time"].values[:, 0], best.threshold]
print(json.dumps({"devices": jax.device_count(), "numbers": [float(v) for row in numbers for v in row]}))
"""


def start(*arguments, **environment):
    command = [sys.executable, "-c", PROGRAM, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, text=True, env=os.environ | {"JAX_PLATFORMS": "cpu"} | environment
    )


def finish(process):
    try:
        output = process.communicate(timeout=400)[0]
    finally:
        process.kill()
    assert process.returncode == 0
    return json.loads(output.splitlines()[-1])


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return finish(start(tmp_path_factory.mktemp("alone")))["numbers"]


def test_three_devices_in_64_bit_mode_equal_one(alone, tmp_path):
    found = finish(start(tmp_path, JAX_NUM_CPU_DEVICES="3", JAX_ENABLE_X64="1"))
    assert found["devices"] == 3
    np.testing.assert_allclose(found["numbers"], alone, rtol=1e-4)


@pytest.mark.slow
def test_two_processes_equal_one(alone, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [start(tmp_path, port, index) for index in range(2)]
    try:
        for found in map(finish, processes):
            assert found["devices"] == 2
            np.testing.assert_allclose(found["numbers"], alone, rtol=1e-4)
    finally:
        for process in processes:
            process.kill()
    assert len(list(tmp_path.glob("piece-*.nc"))) >= 1


@pytest.mark.slow
def test_a_cancelled_job_stops_and_keeps_its_pieces(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    cluster = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "localhost", "SLURM_NTASKS": "1", "SLURM_PROCID": "0"}
    cluster |= {"SLURM_LOCALID": "0", "JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address}
    grid = f"grid.drift = {np.linspace(0.1, 0.2, 1_000).tolist()}"
    (tmp_path / "s.toml").write_text(f'trials = 2e6\ngraphs.names = ["path:3"]\nfixed.threshold = 1\n{grid}')
    command = [sys.executable, "-m", "jaxddm", "sweep", tmp_path / "s.toml", "--distributed"]
    with subprocess.Popen(command, env=os.environ | cluster, stderr=subprocess.PIPE, text=True) as process:
        try:
            while not list(tmp_path.glob("s-run/piece-*")):
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.1)
            process.terminate()
            assert process.wait(60) == 143
            assert "run the same sweep again to resume" in process.stderr.read()
        finally:
            process.kill()
    with pytest.warns(jd.DoubtfulResultWarning, match="resume"):
        assert jd.load(tmp_path / "s-run")["finished"].any()


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
def test_an_accelerator_s_layout_gives_the_same_trials(route, monkeypatch):
    def run():
        return jd.simulate(jd.CoupledDDM(nx.path_graph(2), 0.2), 1.0, 5_000, route=route)

    usual = run()
    monkeypatch.setattr(Machine, "current", lambda: Machine(tuple(jax.devices()), 2**30))
    # Its sums are added in another order, which can tip a rare trial over its threshold a step sooner.
    np.testing.assert_allclose(run().decision_time, usual.decision_time, rtol=1e-3)
