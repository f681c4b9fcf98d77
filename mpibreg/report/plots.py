"""Figures of runs. The large tables are read in batches and reduced before anything is drawn."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mpibreg.arrays import Array
from mpibreg.errors import InputError
from mpibreg.formats.writers.image import grey_range
from mpibreg.report.comparison import Comparison
from mpibreg.report.solution import Solution
from mpibreg.report.terminal import one_line
from mpibreg.runlog.reader import Run, column_batches, dataset, length, rows_of

_MOST_POINTS = 4000
_TIME_BINS = 300
_MOST_BARS = 3000


def draw(runs: Sequence[Run], wanted: Sequence[str] | None, comparison: Comparison | None = None) -> Figure:
    """Convergence shows all the runs. The other panels show the first, and by default those that it has are drawn."""
    run = runs[0]
    has = {"comparison": bool(comparison), "smoothing": bool(length(run, "path"))}
    cluster = run.attrs["workers"] > 1 or not (has["comparison"] or dataset(run, "image"))
    has |= {
        "convergence": not dataset(run, "image"),
        "delays": cluster,
        "timeline": cluster,
        "solution": not has["comparison"],
    }
    if missing := [panel for panel in ("comparison", "smoothing") if panel in (wanted or ()) and not has[panel]]:
        needs = {"comparison": "--psf", "smoothing": "--smooth auto on a single frame"}[missing[0]]
        raise InputError(f"{run.path} has no {missing[0]} to draw. That comes from a run with {needs}.")
    panels = list(
        wanted
        or (
            panel
            for panel in ("comparison", "convergence", "smoothing", "delays", "timeline", "solution")
            if has[panel]
        )
    )
    others = [panel for panel in panels if panel != "comparison"]
    wide, columns = len(panels) - len(others) > 0, max(1, min(2, len(others)))
    rows = wide + -(-len(others) // columns)
    figure = Figure(figsize=(13 if wide else 6 * columns, 4.4 * rows), layout="constrained")
    strips = figure.subfigures(rows, squeeze=False)[:, 0]
    if wide and comparison:
        _comparison(strips[0].subplots(1, 3), comparison)
    for i, panel in enumerate(others):
        axes = strips[wide + i // columns].add_subplot(1, columns, i % columns + 1)
        if panel == "convergence":
            _convergence(axes, runs)
            continue
        title = {"delays": _delays, "timeline": _timeline, "solution": _solution, "smoothing": _smoothing}[panel](
            axes, run
        )
        axes.set_title(title + (f": {_name(run)}" if len(runs) > 1 else ""), parse_math=False)
    return figure


def _comparison(three: Sequence[Axes], comparison: Comparison) -> None:
    reach = 4.0 if comparison.in_deviations else float(np.nanmax(np.abs(comparison.residual))) or 1.0
    titles = (comparison.title, "Result", "Residual" + ", in standard deviations" * comparison.in_deviations)
    greys = (comparison.result if comparison.one_scale else comparison.before, comparison.result)
    three[2].set(ylabel=comparison.residual_axes[0], xlabel=comparison.residual_axes[1])
    for axes, image, title, style in zip(
        three,
        comparison[:3],
        titles,
        (*(("gray", *grey_range(image)) for image in greys), ("RdBu_r", -reach, reach)),
    ):
        axes.set_title(title)
        if image.ndim == 1:
            axes.plot(image, linewidth=0.8)
        else:
            axes.figure.colorbar(axes.imshow(image, style[0], vmin=style[1], vmax=style[2]), shrink=0.7, extend="both")


def _smoothing(axes: Axes, run: Run) -> str:
    betas, losses = np.array(sorted(row[1:] for row in rows_of(run, "path"))).T
    axes.plot(betas, losses, "o-")
    if run.attrs["tuned"]:
        axes.axvline(run.attrs["smooth"], color="C1", label=f"chosen: {run.attrs['smooth']:.3g}")
        axes.legend()
    axes.set(xscale="log", xlabel="β", ylabel="loss of the held-out tenth")
    axes.grid(alpha=0.3)
    return "The choice of β"


def _name(run: Run) -> str:
    return one_line(run.path.name)


def _time_label(runs: Sequence[Run]) -> str:
    kinds = {bool(run.attrs["simulated"]) for run in runs}
    return "seconds" if kinds == {False} else "simulated seconds" if kinds == {True} else "seconds, some simulated"


def _objective_key(run: Run) -> tuple[Any, ...]:
    settings = run.attrs["settings"]
    model = (settings[name] for name in ("loss", "l1", "smooth", "edge", "nonnegative"))
    return (
        run.attrs["checksum"],
        *model,
        settings.get("penalty", "quadratic"),
        settings.get("gamma", 2),
        run.attrs.get("epsilon"),
    )


def _progress(run: Run) -> tuple[Array, Array, Array]:
    count = len(run.progress["k"])
    wanted = np.unique(np.geomspace(1, max(count, 1), _MOST_POINTS).round().astype(int)) - 1
    kept, seen = [np.zeros((3, 0))], 0
    for columns in column_batches(run, "progress", "time", "objective", "lower_bound"):
        kept.append(np.array(columns)[:, wanted[(wanted >= seen) & (wanted < seen + columns[0].size)] - seen])
        seen += columns[0].size
    times, values, bounds = np.concatenate(kept, axis=1)
    return times, values, bounds


def _convergence(axes: Axes, runs: Sequence[Run]) -> None:
    lines, labels, ends, proven = [], [], [], False
    for run in runs:
        times, values, bounds = _progress(run)
        if run.objective is None:
            continue
        best = min(r.objective for r in runs if r.objective is not None and _objective_key(r) == _objective_key(run))
        scale = abs(best) or abs(values[0]) or 1.0
        errors = np.where(values > best, (values - best) / scale, np.nan)
        (line,) = axes.plot(times, errors, marker="." if times.size < 60 else None)
        gaps = (np.fmin.accumulate(values) - bounds) / scale
        axes.plot(times, np.where(gaps > 0, gaps, np.nan), ":", color=line.get_color())
        proven = proven or run.gap is not None
        lines.append(line)
        labels.append(f"{_name(run)} ({run.attrs['algorithm']})")
        ends.append(times[-1])
    if any((line.get_ydata() > 0).any() for line in axes.lines):  # type: ignore[operator,union-attr]
        axes.set_yscale("log")
    if ends and max(ends) > 10 * min(ends):
        axes.set_xscale("log")
    title = "Convergence" + (" (dotted: the proven gap)" if proven else "")
    axes.set(title=title, xlabel=_time_label(runs), ylabel="F above the best F found, relative")
    axes.grid(alpha=0.3)
    if lines:
        for text in axes.legend(lines, labels).get_texts():
            text.set_parse_math(False)


def _delays(axes: Axes, run: Run) -> str:
    heard = run.delays["updates"] > 0
    ranks, few = np.flatnonzero(heard) + 1, heard.size <= 64
    if few:
        axes.vlines(ranks, run.delays["median"][heard], run.delays["max"][heard], color="0.8", zorder=1)
    for name, marker, label in (
        ("max", "^", "largest"),
        ("p95", "s", "95th percentile"),
        ("median", "o", "median"),
    ):
        axes.scatter(ranks, run.delays[name][heard], 30 if few else 5, marker=marker, label=label)
    if heard.any() and run.delays["max"].max() > 10 * run.delays["median"][heard].min():
        axes.set_yscale("log")
    axes.set(xlabel="worker's rank", ylabel="delay, in arrivals")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    axes.legend()
    return "Delays"


def _timeline(axes: Axes, run: Run) -> str:
    workers, end = run.delays["updates"].size, float(run.trace["time"][-1]) if run.attrs["iterations"] else 1.0
    axes.set(xlabel=_time_label([run]), ylabel="worker's rank", xlim=(0, end), ylim=(0.5, workers + 0.5))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if run.attrs["iterations"] <= _MOST_BARS and workers <= 64:
        rank, time, seconds = (run.trace[name][:] for name in ("worker", "time", "seconds"))
        for worker in np.unique(rank):
            bars = list(zip((time - seconds)[rank == worker], seconds[rank == worker]))
            axes.broken_barh(bars, (worker - 0.4, 0.8), facecolors=("#1f77b4", "#9ecae1"))
        return f"Timeline (a bar is a {'piece' if dataset(run, 'image') else 'gradient'})"
    rates = _rates(run, workers, end)
    # Where workers share a line of pixels, the slowest is the one to show.
    group = -(-workers // 250)
    rates = np.minimum.reduceat(rates, np.arange(0, workers, group), axis=0)
    extent = (0, end, 0.5, len(rates) * group + 0.5)
    top = np.quantile(rates, 0.99) or None
    image = axes.imshow(rates, aspect="auto", origin="lower", extent=extent, interpolation="nearest", vmin=0, vmax=top)
    axes.figure.colorbar(image, label="updates a second" + (f", least of each {group} workers" if group > 1 else ""))
    return "Timeline"


def _rates(run: Run, workers: int, end: float) -> Array:
    """Arrivals a second, for each worker and bin of time. Bins are wide enough to hold several."""
    bins = int(np.clip(np.median(run.delays["updates"]) // 8, 4, _TIME_BINS))
    counts = np.zeros(workers * bins)
    for rank, time in column_batches(run, "trace", "worker", "time"):
        cells = (rank - 1) * bins + np.clip((time * (bins / end)).astype(int), 0, bins - 1)
        counts += np.bincount(cells, minlength=counts.size)
    return counts.reshape(workers, bins) * (bins / end)


def _solution(axes: Axes, run: Run) -> str:
    x = image = Solution(run).middle()
    if run.shape and image.ndim > 1:
        low, high = grey_range(image)
        axes.figure.colorbar(axes.imshow(image, "gray", vmin=low, vmax=high), extend="max")
        return "Solution" + ", middle slice" * (len(run.shape) > 2)
    if x.size <= 300 and not run.shape:
        axes.stem(x, markerfmt=".", basefmt="0.6")
    elif x.size <= _MOST_POINTS:
        axes.plot(x, linewidth=0.8)
    else:
        starts = np.linspace(0, x.size, _MOST_POINTS // 4, endpoint=False).astype(int)
        axes.fill_between(starts, np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts))
    axes.set(xlabel="entry", ylabel="x")
    return "Solution"
