"""The command line. Commands parse, call and print, and import the library only when they run."""

import warnings
from importlib import import_module
from typing import Any

import click

from rainfield.errors import ConvergenceWarning, DataWarning, RainfieldError

_COMMANDS = (
    "demo",
    "prepare",
    "simulate",
    "fit",
    "update",
    "merge",
    "nowcast",
    "watch",
    "validate",
    "compare",
    "sweep",
    "report",
)
_INTERRUPTED = 130


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"rainfield.cli.{cmd_name}").command if cmd_name in _COMMANDS else None

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("always", DataWarning)
            warnings.simplefilter("ignore", ConvergenceWarning)  # commands print the verdict
            try:
                return super().invoke(ctx)
            except RainfieldError as error:
                raise click.ClickException(str(error)) from error
            except MemoryError as error:
                message = "Out of memory. Crop or coarsen the storm, or use fewer scans."
                raise click.ClickException(message) from error
            except KeyboardInterrupt:
                click.echo("Interrupted.", err=True)
                ctx.exit(_INTERRUPTED)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="rainfield")
def main() -> None:
    """Merge weather radar with rain gauges, and nowcast, with Bayesian models."""
