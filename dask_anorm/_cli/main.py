"""The command `dask-anorm`.

The modules that declare commands import only click at their top, so that `--help` is quick.
"""

from typing import Any

import click

from dask_anorm import __version__
from dask_anorm._cli import (
    data_commands,
    fitted_commands,
    grouping,
    model_commands,
    result_commands,
)
from dask_anorm._cli.session import session


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # in the order of use

    def invoke(self, ctx: click.Context) -> Any:
        with session(lambda: self.commands.get(ctx.invoked_subcommand or "")):
            return super().invoke(ctx)


@click.group(
    "dask-anorm",
    cls=_Commands,
    commands=[
        data_commands.demo,
        data_commands.simulate,
        data_commands.convert,
        model_commands.plan,
        model_commands.fit,
        model_commands.sample,
        fitted_commands.check,
        fitted_commands.impute,
        fitted_commands.predict,
        result_commands.show,
        result_commands.compare,
        grouping.separability,
        result_commands.report,
        data_commands.export,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="dask-anorm")
def main() -> None:
    """Estimate one covariance for each dim of an array, which may be larger than memory.

    \b
    Examples:
      dask-anorm demo
      dask-anorm fit t2m.nc --replicates day --cov hour=ar1 --out fit.zarr
      dask-anorm report fit.zarr --out report.html
    """
