"""What works by groups of replicates: the flags for standard errors, and `separability`."""

from dataclasses import asdict, dataclass
from typing import Any

import click

from dask_anorm._cli import flags, output


def groups(section: str, text: str) -> flags.Decorator:
    """`--groups`, whose value is a count or the name of a coordinate."""
    return flags.flag(section, "--groups", "N|COORD", text, callback=_count_or_name)


def _count_or_name(ctx: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    return int(text) if text is not None and text.removeprefix("-").isdecimal() else text


@dataclass(frozen=True)
class Errors:
    """Whether `Fit.uncertainty` is to follow the fit, and how."""

    uncertainty: bool
    uncertainty_method: str | None
    groups: int | str | None

    @property
    def _wanted(self) -> bool:
        return self.uncertainty or self.uncertainty_method is not None or self.groups is not None

    def check(self, y: Any, given: dict[str, Any]) -> None:
        """Refuse what can be refused before the fit with these arguments."""
        if not self._wanted:
            return
        from dask_anorm._api.mle.uncertain import check_estimator
        from dask_anorm._api.uncertainty.groups import LEAST_GROUPS, read_groups
        from dask_anorm._model.structures.registry import is_identity

        if "ranks" in given:
            raise click.UsageError("--uncertainty does not go with --rank. Drop one.")
        words = {dim: each for dim, each in given["cov"].items() if isinstance(each, str)}
        check_estimator("prior" in given, "shrunk" in words.values())
        if self.uncertainty_method == "model":
            if self.groups is not None:
                raise click.UsageError("--groups does not go with --uncertainty-method model.")
        elif dims := given["replicates"] or [dim for dim in words if is_identity(words[dim])]:
            read_groups(LEAST_GROUPS if self.groups is None else self.groups, y, dims)
        elif not isinstance(self.groups, str):
            raise click.UsageError(
                "--uncertainty needs groups of --replicates. For a single array, use "
                "--uncertainty-method model."
            )

    def add_to(self, result: Any, y: Any, run: flags.Run) -> None:
        """The result then shows them, and saves them."""
        if self._wanted:
            chosen = flags.chosen({"method": self.uncertainty_method, "groups": self.groups})
            result.uncertainty(y, progress=not run.quiet, **chosen, **run.arguments)


uncertainty = flags._group(
    "errors",
    Errors,
    flags.flag("Uncertainty", "--uncertainty", None, "Add standard errors and 95% intervals."),
    groups("Uncertainty", "So many blocks of replicates, or a coordinate.  [default: 20]"),
    flags.flag(
        "Uncertainty",
        "--uncertainty-method",
        "NAME",
        "jackknife (the default), or model for a single array.",
        type=click.Choice(["jackknife", "model"]),
    ),
)


@click.command(cls=flags.Command)
@flags.data
@flags.replicates
@groups("Test", "Calibrate by so many blocks of replicates, or by a coordinate.")
@flags.flag("Test", "--components", "N", "The directions along each dim.", type=int)
@flags.flag("Test", "--draws", "N", "Simulated values of the statistic.  [default: 999]", type=int)
@flags.seed("Test")
@flags.run
@flags.as_json
def separability(
    data: flags.Data, replicates: list[str], run: flags.Run, as_json: bool, **test: Any
) -> None:
    """Test that the covariance of a replicate is a Kronecker product.

    \b
    Example:
      dask-anorm separability sst.nc --replicates time --groups 20
    """
    import dask_anorm as an
    from dask_anorm._api.common.display import table
    from dask_anorm._cli import arguments, cluster

    y = arguments.open_data(data, run)
    dims = [arguments.dim_of(y.dims, text, "--replicates") for text in replicates]
    with cluster.running_on(run):
        found = an.separability_test(y, dims, **flags.chosen(test), **run.arguments)
    if as_json:
        output.print_json({"kind": "separability", **asdict(found)})
        return
    rows = [[name, f"{getattr(found, name):.3g}"] for name in ("statistic", "expected", "p_value")]
    rows.append(["components", ", ".join(f"{dim} {n}" for dim, n in found.components.items())])
    click.echo("\n".join(table([*rows, ["n_tested", str(found.n_tested)]])))
