"""The benchmarks' meter of commands, on a command whose cost is known. No test here depends on a machine's speed."""

import pytest

from tests.workflows.helpers import script

run_python = script("benchmarks/_commands.py")["run_python"]

HOLD_200_MB = "import time; held = b'x' * 200_000_000; time.sleep(1); print('held')"
IN_A_CHILD = f"import subprocess, sys; subprocess.run([sys.executable, '-S', '-c', {HOLD_200_MB!r}])"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "memory_of_children", "megabytes"),
    [(HOLD_200_MB, False, 200), (IN_A_CHILD, False, 0), (IN_A_CHILD, True, 200)],
    ids=["its own", "a child's, left out", "a child's, counted"],
)
def test_memory_is_that_of_the_processes_asked_for(program, memory_of_children, megabytes):
    ran = run_python(["-S", "-c", program], memory_of_children=memory_of_children)
    assert ran.printed == "held\n"
    assert megabytes < ran.megabytes < megabytes + 60  # The rest is Python itself.


def test_a_command_that_fails_is_not_measured():
    with pytest.raises(SystemExit, match="ZeroDivisionError"):
        run_python(["-S", "-c", "1 / 0"])
