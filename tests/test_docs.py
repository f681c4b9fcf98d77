"""The examples in the docs run, and the references are complete."""

import os
import re
import shlex
import subprocess
import sys

import pytest

import mpibreg
from mpibreg.cli import parser

from helpers import MPIEXEC, PAPER, ROOT, SEARCH_PATH, read_log


def examples(page, language):
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M))


def run(command, tmp_path):
    (tmp_path / "data").symlink_to(ROOT / "data")
    variables = os.environ | {"PATH": SEARCH_PATH, "MPIEXEC_TIMEOUT": "100"}
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, env=variables, timeout=150)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("page", ["docs/tutorial.md", "docs/commands.md"])
def test_shell_examples(page, tmp_path):
    script = examples(page, "sh").replace("mpiexec", shlex.join(MPIEXEC))
    run(["bash", "-ec", script], tmp_path)
    assert all((tmp_path / name).exists() for name in re.findall(r" -o (\S+)", script))


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "docs/python.md",
        "docs/operators.md",
        "docs/run-log.md",
        "docs/inputs.md",
        "docs/instruments.md",
        "docs/cone-beams.md",
    ],
)
def test_python_examples(page, tmp_path):
    script = examples(page, "python")
    assert script
    run([sys.executable, "-c", script], tmp_path)


def test_the_samples_solve(cli, tmp_path):
    (tmp_path / "data").symlink_to(ROOT / "data")
    commands = re.findall(r"`mpibreg ([^`]*data/[^`]*)`", (ROOT / "data/README.md").read_text())
    assert [cli(*command.split())[0] for command in commands] == [0] * 5


def test_every_flag_is_in_the_reference():
    flags = {flag for name in parser.COMMANDS for flag in re.findall(r"--[a-z0-9-]+", parser.build(name).format_help())}
    documented = set(re.findall(r"--[a-z0-9-]+", "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))))
    assert flags <= documented


def test_every_link_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
        return {""} | {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert not broken


def test_every_name_in_the_log_is_in_the_reference():
    mpibreg.solve(PAPER.A, PAPER.b, log="run.h5")
    documented = set(re.findall(r"(\w+)`", (ROOT / "docs/run-log.md").read_text()))
    assert {name.rpartition("/")[2] for name in read_log("run.h5")} <= documented


@pytest.mark.launcher
def test_a_new_instrument_runs_on_ranks(start, tmp_path):
    (tmp_path / "instrument.py").write_text(examples("docs/instruments.md", "python"))
    job = start(3, program=("instrument.py",))
    assert job.wait() == 0, job.output
    assert set(read_log("unmixed.h5")["trace/worker"]) == {1, 2}
