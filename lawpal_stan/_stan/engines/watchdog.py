"""Stops the processes that belong to a scratch folder, on any operating system.

Process groups would do that on Linux and macOS, but Windows has none, and cmdstanpy starts its programs in our own
group. So a process belongs to a folder if it carries the folder's random name: in an argument, as cmdstanpy's programs
do, or in the environment variable `MARK`, which it keeps even if its parent has died.

Run as a script, this is the watchdog. It waits until its input closes, which happens however its parent ends, and then
clears up. It starts in milliseconds, because it puts off its slow imports until then.
"""

import os
import sys
import time

MARK = "LAWPAL_WORKSPACES"


def stop_processes(folder: str) -> None:
    """Kill the folder's processes, and then any that they started meanwhile."""
    import psutil

    name, spared = os.path.basename(folder), {os.getpid()}  # noqa: PTH119

    def belongs(process: psutil.Process) -> bool:
        try:
            return name in " ".join(process.cmdline()) or name in process.environ().get(MARK, "")
        except (psutil.Error, OSError):
            return False

    while found := [process for process in psutil.process_iter() if process.pid not in spared and belongs(process)]:
        for process in found:
            try:
                process.kill()
            except psutil.Error:
                spared.add(process.pid)
        time.sleep(0.005)


def remove_folder(folder: str) -> None:
    """Remove a folder. Try again after a pause, as Windows holds a file for a moment after its process has died."""
    import shutil

    for pause in (0, 0.1, 1):
        time.sleep(pause)
        shutil.rmtree(folder, ignore_errors=True)
        if not os.path.exists(folder):  # noqa: PTH110
            return


if __name__ == "__main__":
    sys.path += os.environ["LAWPAL_IMPORT_PATH"].split(os.pathsep)
    sys.stdin.buffer.read()
    stop_processes(os.environ["LAWPAL_WATCHED"])
    remove_folder(os.environ["LAWPAL_WATCHED"])
