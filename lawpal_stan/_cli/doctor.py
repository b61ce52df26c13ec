"""`lawpal doctor`: check the installation."""

import typer

import lawpal_stan as lp


def doctor() -> None:
    """Check the installation, and say how to repair any fault.

    The exit status is 1 if something is broken.
    """
    checkup = lp.doctor()
    print(checkup)
    if not checkup.ok:
        raise typer.Exit(1)
