"""Check each option on its own, as a Python value or in the command line's spelling."""

import math
import numbers
from argparse import ArgumentTypeError
from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from mpibreg import values
from mpibreg.deconvolution import axes
from mpibreg.errors import InputError

AUTO = "auto"

# For each number: whether it may be zero, whether it may be infinite, and whether it must be whole.
_NUMBERS = {
    "l1": (True, False, False),
    "smooth": (True, False, False),
    "edge": (False, True, False),
    "offset": (True, False, False),
    "gain": (False, False, False),
    "saturation": (False, True, False),
    "pedestal": (True, False, False),
    "tile": (False, False, True),
    "center": (True, False, False),
    "slab": (False, False, True),
    "gamma": (True, False, False),
    "epsilon": (True, False, False),
    "step": (False, False, False),
    "grace": (True, True, False),
    "tol": (True, False, False),
    "max_iterations": (False, False, True),
    "max_time": (False, True, False),
    "threads": (False, False, True),
    "pace": (True, False, False),
    "stall_timeout": (False, True, False),
    "heartbeat_timeout": (False, True, False),
    "log_every": (False, False, True),
    "checkpoint_every": (False, False, False),
}
_SPELLINGS: dict[str, Any] = {"shape": values.shape, "slow": values.slowdowns, "slices": values.span}
_SPELLINGS |= dict.fromkeys(("max_time", "stall_timeout", "heartbeat_timeout", "checkpoint_every"), values.duration)
_SWITCHES = ("nonnegative", "balance", "drop_stalled", "resume", "overwrite", "keep_rings")


def without_aliases(options: Mapping[str, Any]) -> dict[str, Any]:
    """The flags --output and --no-balance set options of other names."""
    named = dict(options)
    if (output := named.pop("output", None)) is not None:
        named["log"] = output
    if checked("resume", named.pop("no_balance", None) or False):
        named["balance"] = False
    return named


def _parsed(name: str, value: Any) -> Any:
    """A value from its spelling on the command line."""
    if isinstance(value, timedelta):
        return value.total_seconds()
    if not isinstance(value, str):
        return value
    try:
        if name in _SPELLINGS:
            return _SPELLINGS[name](value.strip())
        if name in _SWITCHES:
            return {"true": True, "false": False}[value.lower()]
        return float(value) if name in _NUMBERS else value
    except ArgumentTypeError as error:
        raise InputError(f"--{name.replace('_', '-')}: {error}.") from None
    except (KeyError, ValueError):
        return value


def _is_index(value: Any) -> bool:
    return value is None or (isinstance(value, numbers.Integral) and int(value) >= 0)


def checked(name: str, value: Any) -> Any:
    flag, value = "--" + name.replace("_", "-"), _parsed(name, value)
    if name in _SWITCHES:
        return bool(value)
    if name in ("smooth", "pedestal") and isinstance(value, str) and value.lower() == AUTO:
        return AUTO
    if name == "axes":
        return axes.spelled(str(value))
    if name == "border" and value not in ("open", "zero"):
        raise InputError(f"--border must be open or zero, not {value!r}.")
    if name in _NUMBERS:
        zero, infinite, whole = _NUMBERS[name]
        good = isinstance(value, numbers.Real) and (float(value) > 0 or (zero and value == 0))
        if not good or (math.isinf(value) and not infinite) or (whole and value != int(value)):
            kind = "whole number" if whole else "number" if infinite else "finite number"
            raise InputError(f"{flag} must be a {kind} {'from 0 up' if zero else 'above 0'}, not {value!r}.")
        return int(value) if whole else float(value)
    if name == "shape":
        sizes = tuple(value) if hasattr(value, "__iter__") else (value,)
        if not 1 <= len(sizes) <= 3 or not all(isinstance(n, numbers.Integral) and int(n) > 0 for n in sizes):
            raise InputError(f"--shape takes 1 to 3 sizes above 0, such as 100x100, not {value!r}.")
        return tuple(map(int, sizes))
    if name == "slices":
        ends = (value.start, value.stop) if isinstance(value, slice | range) and value.step in (None, 1) else value
        if not isinstance(ends, tuple | list) or len(ends) != 2 or not all(_is_index(end) for end in ends):
            raise InputError(
                f"--slices takes the first slice and the one after the last, such as 100:108, not {value!r}."
            )
        return tuple(ends)
    if name == "slow":
        if not isinstance(value, Mapping) or not all(1 <= factor < math.inf for factor in value.values()):
            raise InputError(f"--slow takes a factor from 1 up for each rank, not {value!r}.")
        return {int(rank): float(factor) for rank, factor in value.items()}
    if name == "storage" and value not in ("float32", "float64"):
        raise InputError(f"--storage must be float32 or float64, not {value!r}.")
    return str(value) if name == "log" else value
