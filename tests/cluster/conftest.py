import tempfile
from pathlib import Path

import pytest
from cluster.hosts import Slurm, Spread, mend, shell


@pytest.fixture
def spread():
    jobs = []
    yield lambda *words, **options: jobs.append(Spread(*words, **options)) or jobs[-1]
    for job in jobs:
        job.kill()
    mend()


@pytest.fixture(scope="module")
def site():
    """It kills a step as soon as one task fails, unless a script says otherwise."""
    with tempfile.TemporaryDirectory() as folder:
        slurm = Slurm(Path(folder), KillOnBadExit=1)
        yield slurm
        slurm.close()


@pytest.fixture
def slurm(site):
    site.settle()
    yield site
    mend()
    shell("scancel --me")
    print(*(path.read_text() for path in Path().glob("slurm-*.out")))
