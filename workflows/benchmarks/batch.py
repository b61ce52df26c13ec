"""How `lawpal batch` scales: its speed on one core and on two, and its main process's memory as regions grow.

Each run is a whole command, start-up included, with the model compiled beforehand. Use an idle machine.
"""

import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from _commands import run_lawpal

import lawpal_stan as lp

sys.path.insert(0, str(Path(__file__).parents[1]))
from _shared import parse_options

SIR = lp.models.sir(100_000)
TRUTH = {"beta": 0.4, "gamma": 0.2, "i0": 20, "mu": 0.5, "sigma": 0.1}
# Memory depends on how many results pass through, so the many regions get the quickest fit that there is.
SMALL = SIR.replace(parameters={name: value for name, value in TRUTH.items() if name != "beta"})
SHORT = ["--chains", "1", "--warmup", "20", "--draws", "50"]


class Batch(NamedTuple):
    """One run of `lawpal batch`: the model, the size of its simulated data, and its settings."""

    model: lp.Model
    regions: int
    days: int
    workers: int
    flags: Sequence[str] = ()


def write_inputs(folder: Path, batch: Batch) -> list[object]:
    """Write a model file and a simulated epidemic for each region, and return the arguments that name them."""
    epidemics = SIR.simulate(TRUTH, batch.days, samples=batch.regions, seed=1, start="2021-03-01")
    epidemics["cases"].to_series().to_csv(folder / "cases.csv")
    batch.model.to_file(folder / "model.toml")
    return [folder / "model.toml", folder / "cases.csv", "--by", "replicate", "--population", 100_000]


def measure(batch: Batch) -> tuple[dict[str, Any], pd.DataFrame]:
    """Run the batch. Return its row of the benchmark's table, and the summary of regions that it wrote."""
    with tempfile.TemporaryDirectory() as scratch:
        inputs, out = write_inputs(Path(scratch), batch), Path(scratch, "out")
        ran = run_lawpal("batch", *inputs, "--out", out, "--workers", batch.workers, "--no-report", *batch.flags)
        summary = pd.read_csv(out / "summary.csv")
    fitted = summary["beta mean"].count()
    return {"regions": fitted, "workers": batch.workers, "seconds": ran.wall_seconds, "MB": ran.megabytes}, summary


def main(arguments: Sequence[str] | None = None) -> dict[str, pd.DataFrame]:
    """Print and save the table, and return each batch's summary of regions."""
    options = parse_options(__file__, __doc__, arguments)
    batches = {
        "SIR, one core": Batch(SIR, regions=26, days=60, workers=1),
        "SIR, two cores": Batch(SIR, regions=26, days=60, workers=2),
        "short fits, few": Batch(SMALL, regions=26, days=20, workers=2, flags=SHORT),
        "short fits, many": Batch(SMALL, regions=260, days=20, workers=2, flags=SHORT),
    }
    if options.quick:
        batches = {"short fits": Batch(SMALL, regions=2, days=20, workers=1, flags=[*SHORT, "--engine", "embedded"])}
    else:
        for model in (SIR, SMALL):  # One region of each first, so that compiling is not timed.
            measure(Batch(model, regions=1, days=20, workers=1, flags=SHORT))

    rows, summaries = {}, {}
    with lp.progress("Batches", len(batches)) as advance:
        for name, batch in batches.items():
            rows[name], summaries[name] = measure(batch)
            advance()
    lines = ["| run | regions | workers | seconds | main process, MB |", "| --- | --- | --- | --- | --- |"]
    for name, row in rows.items():
        lines.append(f"| {name} | {row['regions']} | {row['workers']} | {row['seconds']:.1f} | {row['MB']:.0f} |")
    if not options.quick:
        one, two, few, many = rows.values()
        lines += ["", f"Two cores are {one['seconds'] / two['seconds']:.2f} times as fast as one."]
        lines += [f"Ten times the regions take {many['MB'] / few['MB']:.2f} times the memory."]
    (options.out / "batch.md").write_text("\n".join(lines) + "\n")
    print(*lines, sep="\n")
    return summaries


if __name__ == "__main__":
    main()
