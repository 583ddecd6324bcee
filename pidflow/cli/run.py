"""`pidflow run` and `pidflow list`."""

from pathlib import Path

import click

import pidflow
from pidflow.batch import builders, files
from pidflow.cli.common import format_option, nfe_option, out_option, plain_messages


@click.command(name="list")
def list_flowsheets() -> None:
    """Show the flowsheets that come with pidflow."""
    shipped = builders.shipped()
    width = max(map(len, shipped), default=0)
    for name, flowsheet in shipped.items():
        click.echo(f"{name:<{width}}  {flowsheet.summary()}")


@click.command()
@click.argument("flowsheet")
@out_option
@format_option
@nfe_option
@click.option("--solver", metavar="NAME", help="'bundled', or the name of a Pyomo solver.")
@plain_messages()
def run(flowsheet: str, out: Path, plot_format: str, nfe: int | None, solver: str | None) -> None:
    """Solve a flowsheet, print its metrics, and write a CSV and a plot.

    FLOWSHEET is a name from 'pidflow list', or a .py file with a build() that returns a model.
    """
    found = builders.find(flowsheet)
    files.check_writable(out)
    model = found.build() if nfe is None else found.build(nfe=nfe)
    result = pidflow.solve(model, solver=solver)

    from pidflow.batch.outputs import save
    from pidflow.results.text import describe

    click.echo(describe(result) + "\n")
    for path in save(result, out, found.name, plot_format=plot_format):
        click.echo(f"Wrote {path}")
