"""Time `lawpal read` on a long file of many regions, and the start of the command line.

Each figure is the median over runs of a whole process, start-up included.

    python workflows/benchmarks/reading.py [--rows 1000000] [--runs 3]
"""

import argparse
import datetime
import os
import random
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

DAYS = 1000


def write_regions(path: Path, rows: int) -> None:
    """Write ten columns, as an agency might publish them, with a rate that differs in nearly every row."""
    pick = random.Random(1)
    with path.open("w") as file:
        file.write("date,code,region,area,population,cases,deaths,tests,rate,source\n")
        for day in range(DAYS):
            date = datetime.date(2020, 1, 1) + datetime.timedelta(day)
            for region in range(rows // DAYS):
                counts = f"{pick.randrange(3000)},{pick.randrange(40)},{pick.randrange(90_000)},{pick.random():.6f}"
                file.write(f"{date:%d/%m/%Y},R{region:05},Region {region},North,{250_000 + region},{counts},daily\n")


def measure(*arguments: object) -> tuple[float, float, float]:
    """Run `lawpal` with the arguments, and return its wall seconds, CPU seconds and peak megabytes."""
    command = [sys.executable, "-m", "lawpal_stan", *map(str, arguments)]
    started = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {' '.join(command)}")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return time.perf_counter() - started, usage.ru_utime + usage.ru_stime, megabytes


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args(arguments)
    with tempfile.TemporaryDirectory() as folder:
        sizes = DAYS, max(options.rows // 10, DAYS), options.rows
        files = {rows: Path(folder, f"{rows}.csv") for rows in sizes}
        cases: dict[str, list[object]] = {"--help": ["--help"]}
        for rows, path in files.items():
            write_regions(path, rows)
            cases[f"one region of {rows:,} rows"] = ["read", path, "--count", "cases", "--where", "code=R00000"]
        cases[f"every region of {options.rows:,} rows"] = ["read", path, "--count", "cases", "--by", "region"]
        print(f"{'':32}{'wall s':>8}{'CPU s':>8}{'MB':>8}")
        for name, command in cases.items():
            runs = [measure(*command) for _ in range(options.runs)]
            wall, cpu, megabytes = map(statistics.median, zip(*runs, strict=True))
            print(f"{name:32}{wall:8.2f}{cpu:8.2f}{megabytes:8.0f}", flush=True)


if __name__ == "__main__":
    main()
