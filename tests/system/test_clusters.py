"""Real Dask workers and a real Slurm, all on loopback."""

import json
import os
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.datasets import Study, differing, standard_bold
from tests.support.tools import PATH, ROOT, need, run

pytestmark = pytest.mark.system
FLAGS = ("--contrast", "left=left", "--model", "sparse", "--skip-bids-validation")


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("alone"))
    for number in range(3):
        study.add(f"sub-0{number}_task-hands", standard_bold(number))
    run("bayesbold", study.raw, study.out, "participant", *FLAGS)
    return study


@pytest.fixture
def study(alone, tmp_path):
    study = Study(alone.folder)
    study.out = tmp_path / "out"
    return study


def results(study):
    return {name: content for name, content in study.files().items() if not name.startswith("logs")}


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def start(stack, *arguments, env=None):
    process = subprocess.Popen(
        [str(each) for each in arguments],
        env={**os.environ, "PATH": PATH, **(env or {})},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    stack.callback(process.wait)
    stack.callback(process.kill)
    return process


@pytest.mark.same_seeds
def test_a_killed_workers_task_is_redone_and_a_bad_subject_stops_no_other(study, alone, tmp_path):
    file, local = tmp_path / "scheduler.json", ["--host", "127.0.0.1", "--no-dashboard"]
    with ExitStack() as stack:
        start(
            stack,
            "dask",
            "scheduler",
            *local,
            "--port",
            "0",
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            file,
        )
        wait_for(file.exists)
        worker = [
            "dask",
            "worker",
            *local,
            "--dashboard-address",
            "127.0.0.1:0",
            "--scheduler-file",
            file,
            "--nthreads",
            "1",
            "--no-nanny",
        ]
        doomed = start(stack, *worker)

        def replace_it_once_it_writes():
            wait_for(lambda: any(study.out.glob("sub-*/func/*_design.json")))
            doomed.kill()
            for _ in range(2):
                start(stack, *worker)

        (killer := threading.Thread(target=replace_it_once_it_writes)).start()
        broken = study.add("sub-9_task-hands").path("bold.nii.gz", "sub-9_task-hands")
        stack.callback(run, "rm", "-r", study.raw / "sub-9")
        broken.write_bytes(broken.read_bytes()[:100_000])
        outcome = study.run(*FLAGS, "--scheduler", file, quick=())
        killer.join()
    assert (outcome.code, doomed.returncode) == (65, -9)
    assert "sub-9_task-hands_bold.nii.gz: the image is truncated" in outcome.error
    assert differing(results(study), results(alone)) == ["index.html"]
    index = (study.out / "index.html").read_bytes()
    assert index.index(b"the image is truncated") < index.index(b"sub-00.html")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture(scope="module")
def slurm():
    need("slurmctld", "slurmd", "sbatch", "munged", root=True)
    with ExitStack() as stack:
        folder, host = (
            Path(stack.enter_context(tempfile.TemporaryDirectory())),
            socket.gethostname().split(".")[0],
        )
        settings = [
            f"ClusterName=test SlurmctldHost={host}(127.0.0.1) CommunicationParameters=NoInAddrAny,NoCtldInAddrAny",
            f"SlurmctldPort={free_port()} SlurmdPort={free_port()} SlurmUser=root AuthInfo=socket={folder}/munge.sock",
            f"StateSaveLocation={folder}/state SlurmdSpoolDir={folder}/spool SlurmctldPidFile={folder}/c.pid",
            f"SlurmdPidFile={folder}/d.pid ProctrackType=proctrack/linuxproc TaskPlugin=task/none MpiDefault=none",
            "SelectType=select/cons_tres SelectTypeParameters=CR_Core ReturnToService=2 "
            "SlurmdParameters=config_overrides",
        ]
        nodes = [
            f"NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000",
            "PartitionName=main Nodes=ALL Default=YES State=UP",
        ]
        (folder / "slurm.conf").write_text("\n".join([*" ".join(settings).split(), *nodes, ""]))
        env = {"SLURM_CONF": str(folder / "slurm.conf")}
        run("mungekey", "--create", f"--keyfile={folder}/key")
        files = [f"--{name}-file={folder}/{name}" for name in ("key", "pid", "log", "seed")]
        start(stack, "munged", "--foreground", "--force", f"--socket={folder}/munge.sock", *files)
        wait_for((folder / "munge.sock").exists)
        start(stack, "slurmctld", "-D", env=env)
        start(stack, "slurmd", "-D", env=env)
        wait_for(lambda: "idle" in run("sinfo", env=env, check=False).stdout, 60)
        yield env
        run("scancel", "--user=root", env=env)
        wait_for(lambda: not run("squeue", "--noheader", env=env).stdout)


@pytest.mark.same_seeds
def test_a_job_array_into_one_folder(slurm, study, alone, tmp_path):
    job = run(
        "sbatch",
        "--parsable",
        "--array=0-2",
        "--cpus-per-task=1",
        ROOT / "examples/job-array.sh",
        study.raw,
        study.out,
        *FLAGS,
        env=slurm,
        cwd=tmp_path,
    )
    wait_for(lambda: not run("squeue", "--noheader", env=slurm).stdout)
    assert len(list(tmp_path.glob(f"slurm-{job.stdout.strip()}_*.out"))) == 3
    assert differing(results(study), results(alone)) == []


@pytest.mark.same_seeds
def test_workers_through_dask_jobqueue(slurm, study, alone):
    on_loopback = {
        "scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        "worker_extra_args": ["--host", "127.0.0.1"],
    }
    settings = ["execution.workers=2", f"execution.slurm={json.dumps(on_loopback)}"]
    run(
        "bayesbold",
        study.raw,
        study.out,
        "participant",
        *FLAGS,
        "--scheduler",
        "slurm",
        "--set",
        *settings,
        env=slurm,
    )
    assert list((study.out / "logs").glob("dask-worker*"))
    assert differing(results(study), results(alone)) == []
