"""`lawpal compare`: which of several saved fits predicts their counts best."""

from pathlib import Path
from typing import Annotated

import typer

import lawpal_stan as lp
from lawpal_stan._cli.sampler_options import SamplerOptions, with_sampler_options
from lawpal_stan._cli.side_files import check_spares
from lawpal_stan.output import writable_folder, write_csv

_CRITERION = "A criterion to use. Repeat it for several, of which the first decides.  [default: all three]"
_TRAINING = "How many periods with counts LFO learns from before it starts to score.  [default: a quarter]"


@with_sampler_options
def compare(
    fits: Annotated[list[Path], typer.Argument(metavar="FIT...", help="Two or more fits to the same counts.")],
    sampling: SamplerOptions,
    criterion: Annotated[list[str] | None, typer.Option(metavar="lfo|loo|waic", help=_CRITERION)] = None,
    training: Annotated[int | None, typer.Option(metavar="N", help=_TRAINING)] = None,
    max_refits: Annotated[int, typer.Option(metavar="N", help="The most refits that LFO may make of each model.")] = 40,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="The same seed gives the same refits.  [default: 0]")
    ] = None,
    chains: Annotated[
        int | None,
        typer.Option(metavar="N", help="The number of chains in a refit.  [default: as chosen for FIT, or 2]"),
    ] = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="How many models to refit at a time.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the refits on the Dask cluster at this address.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the table here, as CSV.")] = None,
) -> None:
    """Compare saved fits by how well they predict their counts.

    The criteria are leave-future-out cross-validation (LFO), PSIS-LOO and WAIC, and a higher score is better. Only LFO
    refits the models, so the sampler's flags apply only to it. Without them, each fit's own settings are used.
    """
    if len(fits) < 2 or len(set(fits)) < len(fits):
        raise lp.LawpalError("Give two or more different fits to compare.")
    check_spares(out, *fits)
    if out:
        writable_folder(out.parent)
    if chains is not None:
        sampling = sampling | {"chains": chains}
    table = lp.compare(
        {str(path): lp.load(path) for path in fits},
        criteria=criterion or ("lfo", "loo", "waic"),
        training=training,
        max_refits=max_refits,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        **sampling,
    )
    if out:
        write_csv(table, out)
    print(table.round(1).astype(object).T.to_string())
    print(table.attrs["conclusion"], flush=True)
