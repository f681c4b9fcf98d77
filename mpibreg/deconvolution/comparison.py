"""Data, result and residual of a deblurred image, in the window of it that the log keeps."""

import numpy as np
from scipy.signal import fftconvolve

from mpibreg.model.grid import Grid
from mpibreg.report.comparison import Comparison
from mpibreg.report.solution import Solution
from mpibreg.runlog.reader import Run, dataset


def of_preview(run: Run) -> Comparison:
    data, background, psf, window, margins = (
        dataset(run, f"preview/{name}")[...] for name in ("data", "background", "psf", "window", "margins")
    )
    solution = Solution(run)
    frame = (
        solution.at({axis: 0 for axis in solution.axes if axis in "TC"}) if dataset(run, "image") else solution.whole()
    )
    result = frame[tuple(slice(*ends) for ends in window)].reshape(data.shape)
    if stored := dataset(run, "preview/residual"):
        return Comparison(data, result, stored[...].reshape(data.shape), True)
    grid = Grid(frame.shape, tuple(map(tuple, margins.tolist())))
    if margin := dataset(run, "margin"):
        x = grid.join(frame.ravel(), margin[:]).reshape(grid.shape)
    else:  # a stack keeps no margins, so its residual is rough along the edges
        x = np.pad(frame, grid.margins, "constant" if run.attrs["settings"]["border"] == "zero" else "edge")
    reach = tuple(slice(start, stop + width - 1) for (start, stop), width in zip(window, psf.shape))
    prediction = fftconvolve(x[reach], psf, "valid").reshape(data.shape) + background
    counts = run.attrs["loss"] in ("poisson", "kl")
    residual = (data - prediction) / (
        np.sqrt(np.maximum(prediction, 1e-9 * prediction.max() + 1e-300)) if counts else 1
    )
    return Comparison(data, result, residual, counts)
