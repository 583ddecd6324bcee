"""The `pidflow` command. What is slow to import is imported by the command that needs it."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

import pidflow
from pidflow.batch import builders, files

BAD_INPUT = 2
NO_CONVERGENCE = 3


@contextmanager
def _plain_messages() -> Iterator[None]:
    """Show errors and warnings without Python's source lines, and exit with the error's code."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except pidflow.PidflowError as error:
            click.echo(f"Error: {error}", err=True)
            raise SystemExit(NO_CONVERGENCE if isinstance(error, pidflow.SolveError) else BAD_INPUT) from None


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(pidflow.__version__, prog_name="pidflow")
def main() -> None:
    """PID control for equation-oriented process models.

    Exit codes: 0 done, 2 bad input, 3 no convergence.
    """


@main.command(name="list")
def list_flowsheets() -> None:
    """Show the flowsheets that come with pidflow."""
    shipped = builders.shipped()
    width = max(map(len, shipped), default=0)
    for name, flowsheet in shipped.items():
        click.echo(f"{name:<{width}}  {flowsheet.summary()}")


@main.command()
@click.argument("flowsheet")
@click.option(
    "-o",
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="results",
    show_default=True,
    help="The folder for the CSV and the plot.",
)
@click.option(
    "--format",
    "plot_format",
    type=click.Choice(["png", "pdf", "svg"], case_sensitive=False),
    default="png",
    show_default=True,
    help="The plot's file type.",
)
@click.option("--nfe", type=click.IntRange(min=1), metavar="N", help="The number of time steps, for build().")
@click.option("--solver", metavar="NAME", help="'bundled', or the name of a Pyomo solver.")
@_plain_messages()
def run(flowsheet: str, out: Path, plot_format: str, nfe: int | None, solver: str | None) -> None:
    """Solve a flowsheet, print its metrics, and write a CSV and a plot.

    FLOWSHEET is a name from 'pidflow list', or a .py file with a build() that returns a model.
    """
    found = builders.find(flowsheet)
    files.check_writable(out)
    # The plot goes to a file: do not look for a window system.
    os.environ["MPLBACKEND"] = "agg"
    model = found.build() if nfe is None else found.build(nfe=nfe)
    result = pidflow.solve(model, solver=solver)

    from pidflow.batch.outputs import save
    from pidflow.results.text import describe

    click.echo(describe(result) + "\n")
    for path in save(result, out, found.name, plot_format=plot_format):
        click.echo(f"Wrote {path}")
