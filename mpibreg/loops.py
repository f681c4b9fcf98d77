"""How inner loops are compiled. Importing this loads Numba, which takes up to a second."""

import inspect
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding

from mpibreg import compile_cache

# Two kinds of node that fill one cache at once could pick the same file for their code. So each gets its own names.
_PROCESSOR = (binding.get_host_cpu_name() + binding.get_host_cpu_features().flatten()).encode()


def compiled(*fastmath: str, inline: bool = False, uses: Sequence[Any] = ()) -> Callable[[Callable[..., Any]], Any]:
    """Compile without the GIL. The flags never include those that assume away NaN and infinity.

    Numba renews its cache only when the function's own file changes, so `uses` names what it calls from other files.
    """

    def compile_(function: Callable[..., Any]) -> Any:
        options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": set(fastmath)}
        if inline:
            return numba.njit(inline="always", **options)(function)
        sources = b"".join(Path(inspect.getfile(used)).read_bytes() for used in uses)
        names = (function.__name__, *(used.__name__ for used in uses[:1]), f"{zlib.crc32(sources + _PROCESSOR):x}")
        function.__qualname__ = "_".join(names)
        try:
            dispatcher = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder for the cache is writable
            compile_cache.say_once(compile_cache.NO_CACHE)
            return numba.njit(**options)(function)
        compile_cache.take_over(dispatcher._cache)
        return dispatcher

    return compile_
