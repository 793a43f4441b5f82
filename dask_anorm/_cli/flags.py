"""The flags that commands share. Each is named after its Python argument, and is kept for ever."""

import dataclasses
import functools
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import click

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

_PLAIN_PAIRS = re.compile(r"([\w.-]+=[\w.:-]+,)+[\w.-]+=[\w.:-]+")


class _Flag(click.Option):
    def __init__(self, *args: Any, section: str, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


class Command(click.Command):
    """A command whose help lists its flags under headings."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Help"), []).append(row)
        for heading, rows in sections.items():
            with formatter.section(heading):
                formatter.write_dl(rows)


def flag(section: str, names: str, metavar: str | None, text: str, **more: Any) -> Decorator:
    """An option, which is a switch if it has no `metavar`."""
    kind = {"is_flag": True} if metavar is None else {"metavar": metavar}
    return click.option(*names.split(), cls=_Flag, section=section, help=text, **(kind | more))


def list_flag(section: str, names: str, metavar: str, text: str) -> Decorator:
    """An option for a list, whose items are given with commas or by repeating it."""

    def parse(ctx: click.Context, parameter: click.Parameter, given: Any) -> list[str]:
        items = [item.strip() for each in given for item in each.split(",")]
        if not all(items):
            raise click.BadParameter(f"an item is empty. Write {metavar}.")
        return items

    return flag(section, names, f"{metavar},...", text, multiple=True, callback=parse)


def pairs_flag(
    section: str,
    names: str,
    metavar: str,
    text: str,
    convert: Callable[[str], Any] = str,
    commas: bool = False,
    **more: Any,
) -> Decorator:
    """An option for a mapping. It is repeated, or has `commas` where no value can hold one.

    Elsewhere a comma still parts the pairs of a list such as `a=ar1,b=factor:2`.
    """

    def items(text: str) -> list[str]:
        return text.split(",") if commas or _PLAIN_PAIRS.fullmatch(text) else [text]

    def parse(ctx: click.Context, parameter: click.Parameter, given: Any) -> dict[str, Any]:
        pairs = {}
        for item in (item for each in given for item in items(each)):
            key, _, value = (part.strip() for part in item.partition("="))
            if key in pairs:
                raise click.BadParameter(f"{key!r} is given twice. Drop one.")
            try:
                if not key or not value:
                    raise ValueError(item)
                pairs[key] = convert(value)
            except ValueError:
                raise click.BadParameter(f"{item!r} is not of the form {metavar}.") from None
        return pairs

    shown = metavar + ",..." * commas
    return flag(section, names, shown, text, multiple=True, callback=parse, **more)


def count(text: str) -> int:
    """A whole number from 1."""
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def json_or_text(text: str) -> Any:
    """The value of `true`, `2` or `{"a": 1}`; anything else stays text."""
    try:
        return json.loads(text)
    except ValueError:
        return text


def chosen(options: dict[str, Any]) -> dict[str, Any]:
    """The flags that were given. The others keep the library's defaults."""
    return {name: value for name, value in options.items() if value is not None}


def _group(name: str, kind: type, *decorators: Decorator) -> Decorator:
    """Flags that reach a command as one argument, an instance of the dataclass `kind`."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def gathered(**given: Any) -> Any:
            own = {f.name: given.pop(f.name) for f in dataclasses.fields(kind) if f.name in given}
            return function(**given, **{name: kind(**own)})

        command: Callable[..., Any] = gathered
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


@dataclass(frozen=True)
class Data:
    """The arguments of `open_array`."""

    paths: tuple[str, ...]
    variable: list[str]
    dims: list[str]
    wide: str | None
    stations: list[str]
    coords: tuple[str, ...]
    levels: list[str]
    missing: tuple[str, ...]
    text_dims: list[str]
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    date_format: str | None
    sheet: str | None
    max_cells: int | None

    @property
    def files(self) -> list[str]:
        """All that is read."""
        return [*self.paths, *self.coords]


@dataclass(frozen=True)
class Model:
    """`replicates`, `cov` and `mean`, as text."""

    replicates: list[str]
    cov: dict[str, str]
    mean: tuple[str, ...]


@dataclass(frozen=True)
class Run:
    """Where the work runs, and with how much memory."""

    memory_limit: str | None = None
    workers: int | None = None
    scheduler: str | None = None
    scratch: str | None = None
    storage_options: dict[str, Any] = dataclasses.field(default_factory=dict)
    quiet: bool = False

    @property
    def arguments(self) -> dict[str, Any]:
        """What the library's functions take."""
        return {
            "memory_limit": self.memory_limit,
            "scratch": self.scratch,
            "storage_options": self.storage_options or None,
        }


data = _group(
    "data",
    Data,
    click.argument("paths", metavar="DATA...", nargs=-1, required=True),
    list_flag("Data", "--variable", "NAME", "The variable or column of values; several are a dim."),
    list_flag("Data", "--dims", "DIM", "A table's columns of labels, or names for unnamed axes."),
    list_flag("Data", "--levels", "VALUE", "The ordered values, lowest first."),
    flag("Data", "--missing", "VALUE", "A value that marks missing cells.", multiple=True),
    flag("Tables", "--wide", "DIM", "The dim that a wide table's columns of values make."),
    list_flag("Tables", "--stations", "COLUMN", "The coordinates of scattered places."),
    flag("Tables", "--coords", "FILE", "A table of coordinates along one dim.", multiple=True),
    list_flag("Tables", "--text-dims", "DIM", "Columns whose labels stay text."),
    flag("Tables", "--encoding", "NAME", "The encoding, such as cp1252."),
    flag("Tables", "--delimiter", "CHAR", "The character between fields."),
    flag("Tables", "--decimal", "CHAR", "The decimal mark."),
    flag("Tables", "--date-format", "FORMAT", "The form of dates, such as %d/%m/%Y."),
    flag("Tables", "--sheet", "NAME", "The name of an Excel sheet."),
    flag("Tables", "--max-cells", "N", "The largest array to build.", type=click.IntRange(1)),
)

replicates = list_flag("Model", "--replicates", "DIM", "The dims of independent replicates.")
cov = pairs_flag(
    "Model",
    "--cov",
    "DIM=STRUCTURE",
    "unstructured (the default), identity, diagonal, ar1, exchangeable, shrunk, factor:RANK, "
    "exchangeable:variances, "
    "ar:ORDER[:variances] or matern[:SMOOTHNESS][:coords=X+Y][:sphere][:period=P][:nugget]"
    "[:variances]; or known: ar1:RHO, exchangeable:RHO or a matrix FILE. Once for each dim.",
)
model = _group(
    "model",
    Model,
    replicates,
    cov,
    flag(
        "Model",
        "--mean",
        "FORM",
        "zero, constant or a known FILE; or, once for each dim, DIM=free, DIM=constant or "
        "DIM=FILE with a design matrix. By default it is free but for the replicates.",
        multiple=True,
    ),
)


def variant(function: Callable[..., Any]) -> Callable[..., Any]:
    """The departures from the separable normal model."""
    noise = flag("Model", "--noise", None, "Add independent noise to each cell.", default=None)
    patterns = flag("Model", "--patterns", "N", "Add N large-scale patterns.", type=int)
    family = flag("Model", "--family", "NAME", "normal (the default), or student for heavy tails.")
    text = "A formula over coordinates or a table's columns, such as 'Sex * age'. It runs no code."
    covariates = flag("Model", "--covariates", "FORMULA", text, callback=_formula)
    reml = flag("Model", "--reml", None, "Maximise the restricted likelihood.", default=None)
    return covariates(reml(noise(patterns(family(function)))))


def _formula(ctx: click.Context, parameter: click.Parameter, text: str | None) -> str | None:
    from dask_anorm._api.covariates.formula import Untrusted

    return None if text is None else Untrusted(text)


prior = pairs_flag(
    "Model",
    "--prior",
    "NAME=VALUE",
    "mean=X or mean=FILE; kappa=X; gamma=X or gamma=SHAPE,RATE; df.DIM=X; centre.DIM=FILE; "
    "centre=data for labels in different units. May be repeated.",
)

storage_options = pairs_flag(
    "Running",
    "--storage-option storage_options",
    "NAME=VALUE",
    "Passed to fsspec for every URL, such as anon=true. May be repeated.",
    json_or_text,
)
memory_limit = functools.partial(
    flag, "Running", "--memory-limit", "SIZE", "Array memory for each process, such as 2GB."
)
workers = functools.partial(
    flag, "Running", "--workers", "N", "Start N local worker processes.", type=click.IntRange(1)
)
scratch = flag("Running", "--scratch", "PATH", "A folder or URL for temporary arrays.")
quiet = flag("Running", "-q --quiet", None, "Show no progress. Warnings are still shown.")
run = _group(
    "run",
    Run,
    memory_limit(),
    workers(),
    flag("Running", "--scheduler", "ADDRESS", "Use the Dask cluster at this address."),
    scratch,
    storage_options,
    quiet,
)

seed = functools.partial(
    flag, names="--seed", metavar="N", text="Fixes the random draws.", type=click.IntRange(0)
)
solver = flag("Missing cells", "--solver", "NAME", "auto (default), kronecker, direct, banded, cg.")
probes = flag("Missing cells", "--probes", "N", "Random vectors behind an estimate.", type=int)


def _shares(ctx: click.Context, parameter: click.Parameter, given: Any) -> Any:
    items = [item.rpartition("=") for each in given for item in each.split(",")]
    try:
        shares = {dim.strip(): float(share) for dim, _, share in items}
    except ValueError:
        shares = {}
    if len(shares) < len(items) or ("" in shares and len(shares) > 1):
        raise click.BadParameter("write one share, such as 0.2, or DIM=SHARE once for each dim.")
    return shares.get("", shares or None)


min_observed = flag(
    "Missing cells",
    "--min-observed",
    "[DIM=]SHARE",
    "Leave out labels with a smaller share of observed cells; without DIM, no replicates.",
    multiple=True,
    callback=_shares,
)
as_json = flag("Output", "--json as_json", None, "Print JSON instead of text.")
overwrite = flag("Output", "--overwrite", None, "Replace an earlier output.")


def out(text: str, required: bool = False) -> Decorator:
    """`--out` and `--overwrite`."""
    path = flag("Output", "--out", "PATH", text, required=required)
    return lambda function: path(overwrite(function))
