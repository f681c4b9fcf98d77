"""Jobs across the three hosts of run/hosts, under either mpiexec or a SLURM of their own."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil

from helpers import ROOT, Job, until

_OPEN_MPI = Path(sys.prefix, "open-mpi")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK")


def shell(command):
    return subprocess.run(command, shell=True, check=True, capture_output=True, text=True, timeout=60).stdout.strip()


def brief_problem():
    """The flags for one that the paper's algorithms solve in some hundred steps, and its minimum."""
    random = np.random.default_rng(0)
    A, b = random.standard_normal((200, 60)), random.standard_normal(200)
    np.savez("brief", A=A, b=b)
    return ("--matrix", "brief.npz", "--data", "brief.npz", "--loss", "least-squares"), np.linalg.lstsq(A, b)[1][0] / 2


def processes(**variables):
    """The ranks whose environment has these values. Only the namespace's own processes can be seen."""
    found = {}
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            own = process.environ()
            if variables.items() <= own.items() and (rank := next(filter(None, map(own.get, _RANKS)), None)):
                found[int(rank)] = process
    return found


class Spread(Job):
    """`mpi` is "mpich", "open-mpi" or "ulfm"; `places` gives each host's ranks."""

    def __init__(self, mpi, *words, places="h1:2,h2:1,h3:1", **options):
        self.mark = os.urandom(4).hex()
        launcher = ["env", f"TRIAL={self.mark}"]
        if mpi == "mpich":
            launcher += ["mpiexec", "-hosts", places, "-launcher", "rsh", "-launcher-exec", "/run/on"]
        else:
            launcher += [f"MPI4PY_LIBMPI={_OPEN_MPI}/lib/libmpi.so.40", f"{_OPEN_MPI}/bin/mpiexec", "--host", places]
            launcher += [
                "--mca",
                "plm_ssh_agent",
                "/run/on",
                "--bind-to",
                "none",
                *["--with-ft", "ulfm"] * (mpi == "ulfm"),
            ]
        super().__init__(sum(map(int, re.findall(r":(\d+)", places))), *words, launcher=launcher, **options)

    def rank(self, number):
        return until(lambda: processes(TRIAL=self.mark).get(number))

    def kill(self):
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if process.environ().get("TRIAL") == self.mark:
                    process.kill()
        super().kill()


def cut(host):
    shell(f"ip -n switch link set to-{host} nomaster")


def slow_down(host, rate):
    shell(f"tc -n switch qdisc replace dev to-{host} root tbf rate {rate} burst 4kb latency 20s")


def mend():
    for host in ("h1", "h2", "h3"):
        shell(f"ip -n switch link set to-{host} master lan; tc -n switch qdisc del dev to-{host} root || true")


class Slurm:
    """Its waits are far shorter than a site's, so that a trial takes seconds."""

    def __init__(self, folder, **settings):
        self.folder = folder
        for name in ("state", "h1", "h2", "h3"):
            (folder / name).mkdir(parents=True)
        settings = {
            "ClusterName": "hosts",
            "SlurmctldHost": "h1",
            "NodeName": "h[1-3] CPUs=2",
            "PartitionName": "all Nodes=ALL Default=YES",
            "SlurmUser": "root",
            "AuthInfo": f"socket={folder}/munge,cred_expire=5",
            "MpiDefault": "pmi2",
            "SelectType": "select/cons_tres",
            "ProctrackType": "proctrack/linuxproc",
            "TaskPlugin": "task/none",
            "SlurmdParameters": "config_overrides",
            "SchedulerParameters": "sched_interval=1,batch_sched_delay=0",
            "SlurmdTimeout": 40,
            "ReturnToService": 2,
            "KillWait": 2,
            "StateSaveLocation": folder / "state",
            "SlurmdSpoolDir": folder / "%n",
            "SlurmctldPidFile": folder / "controller.pid",
            "SlurmdPidFile": folder / "%n.pid",
        } | settings
        (folder / "slurm.conf").write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        (folder / "cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")  # unused, but slurmd would look for one
        os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
        shell(f"mungekey --create --keyfile {folder}/key")
        files = f"--key-file {folder}/key --socket {folder}/munge --pid-file {folder}/m.pid --seed-file {folder}/seed"
        self.daemons = [self._start(f"exec munged --foreground --force {files}")]
        until((folder / "munge").exists)
        self.daemons += [self._start("exec slurmctld -D")]
        self.daemons += [self._start(f"exec /run/on {host} exec slurmd -D") for host in ("h1", "h2", "h3")]
        self.settle()

    def _start(self, command):
        with (self.folder / "daemons.log").open("a") as log:
            return subprocess.Popen(command, shell=True, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def settle(self):
        until(lambda: shell("sinfo --noheader --format %T || true") == "idle", 150)

    def submit(self, script, *words, flags="--ntasks 4"):
        return shell(f"sbatch --parsable {flags} {ROOT}/slurm/{script}.sbatch {' '.join(map(str, words))}")

    def facts(self, job):
        return dict(re.findall(r"(\w+)=(\S*)", shell(f"scontrol show job {job}")))

    def ending(self, job, seconds=240):
        """The job's state, and how often it was restarted."""
        until(lambda: not shell("squeue --noheader --format %i"), seconds, pause=0.5)
        facts = self.facts(job)
        return facts["JobState"], int(facts["Restarts"])

    def rank(self, job, number):
        return until(lambda: processes(SLURM_JOB_ID=job).get(number))

    def close(self):
        for daemon in reversed(self.daemons):
            daemon.terminate()
            daemon.wait(30)
