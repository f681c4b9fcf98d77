import pytest
from hypothesis import settings

from helpers import Job

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def start():
    """Start MPI jobs in the background. Whatever is left of them is ended with the test."""
    jobs = []

    def start(ranks, *words, **options):
        jobs.append(Job(ranks, *words, **options))
        return jobs[-1]

    yield start
    for job in jobs:
        job.kill()


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run a command in this process, and return its exit code, output and errors."""
    from mpibreg.cli.main import main

    monkeypatch.setattr("mpibreg.engine.signals.StopRequest.listen_for_signals", lambda self: None)

    def run(*words):
        code = main([str(word) for word in words])
        return (code, *capsys.readouterr())

    return run
