import importlib.util
from pathlib import Path

import numba
import numpy as np
import pytest

from mpibreg import compile_cache

SOURCE = "from mpibreg.loops import compiled\n@compiled()\ndef twice(x):\n    return x + x\n"


@pytest.fixture
def fresh(monkeypatch, tmp_path):
    """Gives the function as a new process would find it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    Path("loop.py").write_text(SOURCE)

    def load():
        spec = importlib.util.spec_from_file_location("loop", tmp_path / "loop.py")
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setitem(importlib.sys.modules, "loop", module)
        return module.twice

    return load


def test_a_damaged_entry_is_compiled_again(fresh):
    assert fresh()(3) == 6
    (entry,) = Path("cache").rglob("*.nbc")
    whole = entry.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:500] + bytes(8 * [255]) + whole[508:]):
        entry.write_bytes(damaged)
        first, second = fresh(), fresh()
        assert (first(4), second(4)) == (8, 8)
        assert (len(first.stats.cache_hits), len(second.stats.cache_hits)) == (0, 1)


def test_entries_that_changed_places_are_not_run(fresh):
    """That is what becomes of Numba's own cache when two ranks compile different types at once."""
    assert (fresh()(3), fresh()(np.float32(1.25))) == (6, 2.5)
    one, other = Path("cache").rglob("*.nbc")
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1]), other.write_bytes(contents[0])
    assert (fresh()(3), fresh()(np.float32(1.25))) == (6, 2.5)


def test_only_the_first_run_says_that_it_compiles(fresh):
    said = []
    for _ in range(2):
        with compile_cache.announced_by(said.append):
            fresh()(3), fresh()(1.5)
    assert said == [compile_cache.COMPILING]
