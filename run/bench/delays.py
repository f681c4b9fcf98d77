"""What tolerating delays gains: on paced ranks, and on the simulated clock."""

from statistics import median

from bench.common import python, solve, spread, table

MINIMA = {"paper": 2.592520415, "tomography": 1418.590344}
PACE, ASYNC_PACE = 0.02, 0.001
_VARIANTS = {"`fast --grace inf`": ("--grace", "inf"), "`fast`": (), "`fast --balance`": ("--balance",)}
_SLOW = ("--slow", "9:5,10:10")


def _paced(path, minimum, repeats):
    curves = {name: [] for name in _VARIANTS}
    for _ in range(repeats):
        for name, words in _VARIANTS.items():
            curves[name].append(
                solve(11, path.with_suffix(".log"), path, *_SLOW, "--pace", PACE, "--max-time", 33, *words)
            )
    waiting = median(curve.time_to(minimum, 1e-6) for curve in curves["`fast --grace inf`"])
    for name, runs in curves.items():
        times = [[curve.time_to(minimum, target) for curve in runs] for target in (1e-2, 1e-4, 1e-6)]
        yield path.stem, name, *map(spread, times), f"{waiting / median(times[2]):.2f}"


def _against_async(path, repeats):
    words, log = (path, *_SLOW, "--pace", ASYNC_PACE), path.with_suffix(".log")
    fast = [solve(11, log, *words).time_to(MINIMA["paper"], 1e-2) for _ in range(repeats)]
    slow = solve(11, log, *words, "--algorithm", "async", "--max-time", 28).time_to(MINIMA["paper"], 1e-2)
    return spread(fast), spread([slow], 28), f"{slow / median(fast):.0f}"


def _simulated(path, minimum, seeds):
    for name, words in (("equal workers", ("--jitter", 0.05)), ("hiccups", ("--hiccups", "0.02:30"))):
        times = [
            [
                solve(1, path.with_suffix(".log"), "simulate", path, *words, "--seed", seed, "--grace", grace).time_to(
                    minimum, 1e-4
                )
                for seed in range(seeds)
            ]
            for grace in (0.25, "inf")
        ]
        yield path.stem, name, spread([ours / waiting for ours, waiting in zip(*times)])


def _equal_paced(path, repeats):
    words, log = (path, "--pace", PACE), path.with_suffix(".log")
    pairs = [[solve(11, log, *words, "--grace", grace) for grace in (0.25, "inf")] for _ in range(repeats)]
    ratios = [ours.time_to(MINIMA["paper"], 1e-4) / waiting.time_to(MINIMA["paper"], 1e-4) for ours, waiting in pairs]
    return path.stem, "equal workers, paced ranks", spread(ratios)


def run(options, folder):
    paths = {name: folder / "small" / f"{name}.h5" for name in MINIMA}
    for name, path in paths.items():
        python(1, "-m", "mpibreg", "generate", name, "-o", path)
    table(
        f"Emulated: 10 workers at --pace {PACE}, two slowed by 5 and 10. Seconds to each relative error.",
        ("Problem", "Method", "1e-2", "1e-4", "1e-6", "gain at 1e-6"),
        (row for name, path in paths.items() for row in _paced(path, MINIMA[name], options.repeats)),
    )
    table(
        f"Emulated: the paper's problem and workers at --pace {ASYNC_PACE}. Seconds to 1e-2.",
        ("`fast`", "`async`", "ratio"),
        [_against_async(paths["paper"], options.repeats)],
    )
    rows = [row for name, path in paths.items() for row in _simulated(path, MINIMA[name], 5)]
    table(
        "Simulated unless stated: time to 1e-4, `fast` over `fast --grace inf`.",
        ("Problem", "Cluster", "ratio"),
        [*rows, _equal_paced(paths["paper"], options.repeats)],
    )
