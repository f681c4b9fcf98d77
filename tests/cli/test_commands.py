import json
import os
import pty
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import io, sparse

from mpibreg import values
from mpibreg.cli.commands import EXAMPLES
from mpibreg.problems import examples

from helpers import MPIEXEC, PAPER, PAPER_MINIMUM, read_log


def test_a_problem_file_from_three_lines_of_h5py(cli):
    with h5py.File("p.h5", "w") as file:
        file["A"], file["b"] = PAPER.A, PAPER.b
    assert cli("solve", "p.h5", "--l1", 0.01, "-o", "run.h5", "--quiet") == (0, "", "")
    assert read_log("run.h5")["objective"] == pytest.approx(PAPER_MINIMUM["poisson"], rel=1e-4)


@pytest.mark.parametrize("matrix", ["A.npy", "A.npz"])
def test_convert_keeps_the_problem_and_its_options(cli, matrix, monkeypatch):
    monkeypatch.setattr("mpibreg.arrays.BATCH_ENTRIES", 500)
    np.save("A.npy", PAPER.A)
    sparse.save_npz("A.npz", sparse.csr_array(PAPER.A))
    np.savetxt("b.csv", PAPER.b)
    files = ("--matrix", matrix, "--data", "b.csv", "--background", 0.5, "--loss", "kl", "--l1", 0.01)
    assert cli("convert", *files, "-o", "p.h5")[0] == 0
    assert cli("p.h5", "-o", "converted.h5")[0] == cli(*files, "-o", "direct.h5")[0] == 0
    converted, direct = read_log("converted.h5"), read_log("direct.h5")
    assert [converted[name] for name in ("checksum", "loss", "l1")] == [direct["checksum"], "kl", 0.01]


@pytest.mark.parametrize("name", [*examples.EXAMPLES, "deblur"])
def test_every_example_solves(cli, name):
    assert set(EXAMPLES) == {*examples.EXAMPLES, "scan", "deblur"}
    assert cli("generate", name, "--size", 8, "-o", "p.h5")[0] == cli("p.h5", "-o", "run.h5")[0] == 0
    assert read_log("run.h5")["status"] in ("converged", "settled")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--matrix A.npy --data zero.csv --loss kl", "zero.csv, line 3: 0 is not allowed with --loss kl"),
        ("--matrix A.npy --data negative.csv", "negative.csv, line 2: -2 is negative"),
        ("--matrix A.npy --data two.csv", "fits when transposed"),
        ("--matrix A.npy", "--data is missing"),
        ("--matrix A.npy --data zero.csv -o A.npy --overwrite", "also an input"),
        ("--matrix complex.npy --data zero.csv", "complex"),
        ("--matrix nothing.npy --data zero.csv", "no nonzero entry"),
        ("A.npy", "not a problem file"),
        ("inspcet", "neither a file nor a command"),
        ("--resume", "needs -o"),
        ("--max-time soon", "must be a time"),
        ("--config bad.toml", "no option 'lamda'"),
        ("generate paper --size 1e9 -o p.h5", "of memory"),
        ("simulate --hiccups 2:3", "a chance from 0 to 1"),
    ],
)
def test_bad_input(cli, words, cause):
    for name, array in {"A": np.ones((3, 2)), "complex": np.ones((3, 2), complex), "nothing": np.zeros((3, 2))}.items():
        np.save(name, array)
    for name, text in {
        "zero.csv": "b\n1\n0\n2",
        "negative.csv": "1\n-2\n3",
        "two.csv": "1\n2",
        "bad.toml": "lamda=1",
    }.items():
        Path(name).write_text(text)
    code, output, errors = cli(*words.split())
    assert (code, output, errors.count("\n")) == (2, "", 1)
    assert cause in errors


def test_flags_win_over_the_config_and_the_config_over_the_problem(cli):
    Path("c.toml").write_text(
        'loss = "poisson"\nl1 = 5\nmax-time = "1:00"\nshape = [10, 10]\noutput = "run.h5"\nquiet = true'
    )
    assert "names no data" in cli("--config", "c.toml")[2]
    assert cli("generate", "paper", "-o", "p.h5")[0] == 0
    assert cli("p.h5", "--config", "c.toml", "--l1", 0.01) == (0, "", "")
    settings = json.loads(read_log("run.h5")["settings"])
    assert [settings[name] for name in ("loss", "l1", "max_time", "shape")] == ["poisson", 0.01, 60, [10, 10]]


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("90", 90), ("0.5", 0.5), ("15m", 900), ("2:30", 150), ("1:02:03", 3723), ("2-12", 216000), ("1-0:30", 88200)],
)
def test_times(text, seconds):
    assert values.duration(text) == seconds


@pytest.mark.parametrize(
    "words", ["--algorithm piag", "--algorithm async --step 30", "--algorithm sync --loss poisson --step 1e5"]
)
def test_a_run_that_diverges_stops_early_and_keeps_its_log(cli, words):
    code, _, errors = cli("simulate", *words.split(), "-o", "run.h5")
    log = read_log("run.h5")
    assert (code, log["status"], "not guaranteed" in errors) == (3, "diverged", "--step" in words)
    assert log["iterations"] < 50_000
    assert np.isfinite(log["solution"]).all()
    assert cli("plot", "run.h5", "-o", "figure.png")[0] == 0


def test_a_simulation_is_repeatable_by_its_seed(cli):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli("simulate", "--hiccups", "0.1:30", "--jitter", 0.2, "--growth", 0.1, "--seed", seed, "-o", f"{name}.h5")
    a, b, c = (read_log(f"{name}.h5") for name in "abc")
    assert a["simulated"]
    assert a["trace/time"].tolist() == b["trace/time"].tolist() != c["trace/time"].tolist()


@pytest.mark.parametrize(
    "words",
    ["", "--grace 0 --jitter 1", "--no-balance", "--hiccups 0.1:30", "--algorithm sync", "--algorithm async --balance"],
)
def test_replay_agrees_until_the_log_is_altered(cli, words):
    cli("simulate", *words.split(), "--max-iterations", 600, "--log-every", 1, "-o", "run.h5")
    code, output, _ = cli("replay", "run.h5")
    assert (code, "agree" in output) == (0, True)
    with h5py.File("run.h5", "r+") as file:
        file["iterates/x"][50] *= 1.0001
    code, output, _ = cli("replay", "run.h5")
    assert (code, "differ from arrival 50" in output) == (1, True)


def test_inspect_names_the_stragglers_and_says_what_balance_would_gain(cli):
    assert "--balance would" in cli("simulate", "--no-balance", "-o", "run.h5")[1]
    assert "rank 10 (10.0x), rank 9 (5.0x)" in cli("inspect", "run.h5")[1]
    data = json.loads(cli("inspect", "run.h5", "--json")[1], parse_constant=pytest.fail)
    assert (data["stragglers"], data["objective"]) == ([10, 9], pytest.approx(PAPER_MINIMUM["kl"], rel=1e-4))


def test_messages_add_their_cost_to_each_simulated_round_trip(cli):
    words = ("--algorithm", "async", "--workers", 1, "--pace", 1, "--max-iterations", 10, "-o", "run.h5")
    assert cli("simulate", *words, "--message-cost", "0.25:0.5")[0] == 0
    assert np.diff(read_log("run.h5")["trace/time"]) == pytest.approx(1.75)


def test_no_certificate_is_reported_as_none(cli):
    assert "no certificate" in cli("--loss", "least-squares", "--l1", 0, "--max-iterations", 20, "-o", "run.h5")[1]
    assert json.loads(cli("inspect", "run.h5", "--json")[1])["lower_bound"] is None


def test_export(cli):
    import matplotlib.image
    import tifffile

    cli("--shape", "20x5", "-o", "run.h5")
    x = read_log("run.h5")["solution"].reshape(20, 5)
    readers = {
        "npy": np.load,
        "csv": lambda path: np.loadtxt(path, delimiter=","),
        "mat": lambda path: io.loadmat(path)["x"],
        "tif": tifffile.imread,
    }
    for suffix, read in readers.items():
        assert cli("export", "run.h5", "-o", f"x.{suffix}")[0] == 0
        assert read(f"x.{suffix}") == pytest.approx(x, rel=1e-6)
    assert cli("export", "run.h5", "-o", "x.png")[0] == 0
    assert np.corrcoef(matplotlib.image.imread("x.png")[..., 0].ravel(), x.ravel())[0, 1] > 0.99
    assert cli("export", "run.h5", "-o", "x.npy")[0] == cli("export", "run.h5", "-o", "x.doc")[0] == 2


def test_text_from_users_stays_text(cli):
    name = "[bold]$\\x{$\x1b[31m.h5"
    printed = (
        cli("-o", name)[1] + cli("inspect", name)[1] + cli("plot", name, name, "-o", "a.png")[1] + cli("-o", name)[2]
    )
    assert "\x1b" not in printed
    assert "[bold]" in printed
    assert Path("a.png").exists()


@pytest.mark.launcher
@pytest.mark.parametrize("launcher", [[], [*MPIEXEC, "-n", "2"]], ids=["alone", "launched"])
def test_a_terminal_gets_a_live_bar(launcher):
    screen, terminal = pty.openpty()
    command = [*launcher, sys.executable, "-m", "mpibreg", "--pace", "0.02"]
    subprocess.run(command, stdin=subprocess.DEVNULL, stdout=terminal, env=os.environ | {"TERM": "xterm"}, timeout=60)
    os.close(terminal)
    assert "━" in os.read(screen, 1 << 16).decode(errors="replace")
    os.close(screen)
