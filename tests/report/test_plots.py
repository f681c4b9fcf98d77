import numpy as np
import pytest

import mpibreg
from mpibreg.report.plots import draw

from helpers import PAPER, read_log, simulate


def test_each_panel_shows_the_logs_numbers():
    options = {"loss": "kl", "shape": (20, 5), "algorithm": "async", "slow": {4: 10}, "max_iterations": 8000}
    simulate(PAPER.A, PAPER.b, 4, log="run.h5", **options)
    log = read_log("run.h5")
    with mpibreg.open_run("run.h5") as run:
        figure = draw([run], ["convergence", "delays", "timeline", "solution"])
    convergence, delays, timeline, solution = (axes for axes in figure.axes if axes.get_title())
    assert convergence.lines[0].get_ydata()[0] == pytest.approx(log["progress/objective"][0] / log["objective"] - 1)
    assert delays.collections[-1].get_offsets()[:, 1].tolist() == log["delays/median"].tolist()
    assert np.mean(timeline.images[0].get_array().data, axis=1) == pytest.approx([1, 1, 1, 0.1], rel=0.1)
    assert (solution.images[0].get_array() == log["solution"].reshape(20, 5)).all()
