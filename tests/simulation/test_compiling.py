import importlib
import sys

HEAD = "from lawpal_stan._simulation.compiling import njit\n"
FUNCTION = "@njit(cache=True)\ndef {}():\n    return {}\n"


def test_the_cache_is_used_until_a_callee_in_another_file_changes(tmp_path, monkeypatch):
    package = tmp_path / "two_files"
    package.mkdir()
    (package / "caller.py").write_text(HEAD + "from two_files.callee import g\n" + FUNCTION.format("f", "g()"))
    monkeypatch.syspath_prepend(tmp_path)
    for value, hits in [(1, 0), (1, 1), (22, 0)]:
        (package / "callee.py").write_text(HEAD + FUNCTION.format("g", value))
        function = importlib.import_module("two_files.caller").f
        assert (function(), function.stats.cache_hits.total()) == (value, hits)
        for name in ("two_files", "two_files.caller", "two_files.callee"):
            del sys.modules[name]
