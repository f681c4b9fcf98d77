"""Progress while a run goes, as a live bar or as sparse lines, and its summary."""

import math
import time
from collections.abc import Callable
from typing import Any

from mpibreg.engine.outcome import Observer, Outcome, Result
from mpibreg.report import summary
from mpibreg.report.terminal import one_line, say, warn
from mpibreg.settings import Settings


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
        return Observer(evaluated, self.tick, self.note, self.note, self.ended)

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
        if self.style == "bar":
            self._draw(line, self._fraction(state))
        else:
            say(line)

    def note(self, text: str) -> None:
        self.close()
        warn(text)

    def ended(self, outcome: Outcome) -> None:
        self.close()
        result, cluster, log = outcome.result, self.settings.cluster, self.settings.logging.log
        if outcome.delays is None:
            say("\n".join(map(one_line, outcome.remarks)))
            if result.status == "interrupted":
                return
        clock = summary.clock_note(self.simulated, bool(cluster.pace or cluster.slow))
        lines = [f"status      {result.status}: {summary.MEANINGS[result.status]}"]
        lines += summary.accuracy_lines(result.objective, result.lower_bound, result.gap)
        if self.settings.tuned and not math.isnan(result.objective):
            lines.append(f"smooth      {result.smooth:.3g}, chosen from the data")
        length = f"{result.iterations:,} arrivals in {result.seconds:.3g} s{clock}"
        lines.append(f"run         {self.settings.method.algorithm}, {length}")
        if outcome.delays is not None:
            lines += [*summary.delay_lines(outcome.delays), *outcome.remarks]
        say("\n".join([*lines, f"log         {one_line(log)}"] if log else lines))

    def close(self) -> None:
        if self.bar:
            self.bar.stop()
            self.bar = None

    def _fraction(self, state: Result) -> float:
        """The nearest end: a limit, or the digits of the gap that are proven."""
        limits = self.settings.limits
        digits = math.log(max(state.gap, limits.tol)) / math.log(limits.tol) if state.gap and 0 < limits.tol < 1 else 0
        return max(state.iterations / limits.max_iterations, state.seconds / limits.max_time, digits)

    def _draw(self, line: str, fraction: float) -> None:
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
