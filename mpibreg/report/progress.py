"""Progress while a run goes, as a live bar or as sparse lines, and its summary."""

import math
import threading
import time
from collections.abc import Callable
from typing import Any

from mpibreg.engine.central.pool import spell_ranks
from mpibreg.engine.outcome import SOLVED, Observer, Outcome, Result, stage_of
from mpibreg.report import summary
from mpibreg.report.terminal import one_line, say, warn
from mpibreg.settings import Settings

_BETWEEN_LINES = 8.0  # seconds; a user who hears nothing for ten takes the run for stuck


class Reporter:
    """`style` is "bar", "lines" or "none". `width` is the terminal's."""

    def __init__(self, settings: Settings, style: str, width: int | None = None, simulated: bool = False) -> None:
        self.settings, self.style, self.width, self.simulated = settings, style, width, simulated
        self.began = self.shown = time.monotonic()
        self.named: set[int] = set()
        self.bar: Any = None

    def observer(self, evaluated: Callable[[Result], object] | None = None) -> Observer:
        if self.style == "none":
            return Observer(evaluated, note=warn, warn=warn)
        return Observer(evaluated, self.tick, self.note, self.note, self.ended, stage=self.stage)

    def tick(self, state: Result, silent: dict[int, float]) -> None:
        now = time.monotonic()
        # Lines thin out as the run goes on, to one every ten minutes.
        pause = 0.1 if self.style == "bar" else min(max(2.0, (now - self.began) / 3), 600.0)
        if now - self.shown < pause and silent.keys() == self.named:
            return
        self.shown, self.named = now, set(silent)
        line = summary.progress_line(state.seconds, state.iterations, state.objective, state.gap)
        if silent:
            line += "  waiting for " + ", ".join(
                f"rank {rank} ({wait:.0f} s)" for rank, wait in list(silent.items())[:4]
            )
        self._show(line, self._fraction(state))

    def stage(self, name: str, done: float) -> None:
        """For work in pieces, which has no F until the end."""
        if time.monotonic() - self.shown >= (0.1 if self.style == "bar" else _BETWEEN_LINES):
            self.shown, line = time.monotonic(), name + ("" if math.isnan(done) else f", {done:.0%} done")
            self._show(f"{self.shown - self.began:8.1f} s  {line}", 0.0 if math.isnan(done) else done)

    def note(self, text: str) -> None:
        self._clear()
        warn(text)

    def ended(self, outcome: Outcome) -> None:
        self._clear()
        result, cluster, log = outcome.result, self.settings.options, self.settings.options.log
        if outcome.delays is None:
            say("\n".join(map(one_line, outcome.remarks)))
            if result.status == "interrupted":
                return
        clock = summary.clock_note(self.simulated, bool(cluster.pace or cluster.slow))
        lines = [f"status      {result.status}: {summary.MEANINGS[result.status]}"]
        lines += summary.accuracy_lines(result.objective, result.lower_bound, result.gap)
        if self.settings.tuned and not math.isnan(result.objective) and not outcome.findings.lines:
            lines.append(f"smooth      {result.smooth:.3g}, chosen from the data")
        length = f"{result.iterations:,} arrivals in {result.seconds:.3g} s{clock}"
        lines.append(f"run         {self.settings.options.algorithm}, {length}")
        if outcome.delays is not None:
            lines += [
                *summary.delay_lines(outcome.delays, first=outcome.centrals),
                *outcome.findings.lines,
                *outcome.remarks,
            ]
        say("\n".join([*lines, f"log         {one_line(log)}"] if log else lines))

    def close(self) -> None:
        self._clear()

    def _clear(self) -> None:
        if self.bar:
            self.bar.stop()
            self.bar = None

    def _fraction(self, state: Result) -> float:
        """The nearest end: a limit, or the digits of the gap that are proven."""
        limits = self.settings.options
        digits = math.log(max(state.gap, limits.tol)) / math.log(limits.tol) if state.gap and 0 < limits.tol < 1 else 0
        return max(state.iterations / limits.max_iterations, state.seconds / limits.max_time, digits)

    def _show(self, line: str, fraction: float) -> None:
        if self.style != "bar":
            say(line)
            return
        if self.bar is None:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            console = Console(force_terminal=True, force_interactive=True, width=self.width)
            columns = (BarColumn(bar_width=16), TextColumn("{task.description}", markup=False))
            self.bar = Progress(*columns, console=console, auto_refresh=False, transient=True, redirect_stderr=False)
            self.bar.add_task(line, total=1.0)
            self.bar.start()
            console.show_cursor()  # a killed job could not bring it back
        self.bar.update(self.bar.task_ids[0], description=line, completed=fraction, refresh=True)


class StageReporter(Reporter):
    """For someone who wants an image, and has never heard of F. A thread speaks up while rank 0 is busy."""

    def __init__(self, settings: Settings, style: str, width: int | None = None) -> None:
        super().__init__(settings, style, width)
        self.name, self.done, self.since = "reading", math.nan, (self.began, 0.0)
        self.speaking, self.closed = threading.Lock(), threading.Event()
        if style != "none":
            threading.Thread(target=self._keep_talking, daemon=True).start()

    def stage(self, name: str, done: float) -> None:
        if not done >= self.since[1] or math.isnan(self.done):  # the time left is judged from here on
            self.since = (time.monotonic(), done)
        self.name, self.done = name, done

    def tick(self, state: Result, silent: dict[int, float]) -> None:
        name, done = stage_of(state)
        self.stage(name + (f", and waiting for {spell_ranks(silent)}" if silent else ""), done)

    def note(self, text: str) -> None:
        with self.speaking:
            super().note(text)

    def ended(self, outcome: Outcome) -> None:
        status, cluster = outcome.result.status, self.settings.options
        clock = summary.clock_note(False, bool(cluster.pace or cluster.slow))
        lines = [*outcome.findings.lines, *outcome.remarks]
        lines += [] if status in SOLVED else [f"status      {status}: {summary.MEANINGS[status]}"]
        lines += [] if outcome.delays is None else [f"time        {time.monotonic() - self.began:.3g} s{clock}"]
        lines += [f"log         {cluster.log}"] if cluster.log else []
        with self.speaking:
            self._clear()
            say("\n".join(map(one_line, lines)))
            self.style = "lines"  # a bar would be drawn over what follows
            self.stage("writing the result", math.nan)

    def close(self) -> None:
        with self.speaking:
            self.closed.set()
            super().close()

    def _keep_talking(self) -> None:
        while not self.closed.wait(0.2 if self.style == "bar" else _BETWEEN_LINES):
            with self.speaking:
                now, done, line = time.monotonic(), self.done, self.name
                line += "" if math.isnan(done) else f", {done:.0%} done"
                if (gained := done - self.since[1]) > 0.01:
                    line += f", about {summary.spell_seconds((now - self.since[0]) * max(1 - done, 0) / gained)} left"
                if not self.closed.is_set():
                    self._show(f"{now - self.began:6.0f} s  {line}", 0.0 if math.isnan(done) else done)
