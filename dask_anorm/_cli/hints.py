"""The flags that stand for the Python arguments which a message names."""

import re

import click

from dask_anorm._cli.advice import as_flags

# What a message may say, and its form on the command line.
_PHRASES = {
    r"Factor\(rank\)": ("Factor(rank)", "--cov DIM=factor:RANK"),
    r"\bMatern\(": ("Matern(...)", "--cov DIM=matern[:coords=X+Y][:sphere][:nugget][:variances]"),
    r"\bAutoregressive\(": ("Autoregressive(order)", "--cov DIM=ar:ORDER"),
    r"\bcheck\(": ("check", "dask-anorm check"),
    r"\bmethod='model'": ("method='model'", "--uncertainty-method model"),
    r"\bsample_posterior\b": ("sample_posterior", "dask-anorm sample"),
    r"\bfit_factor\b": ("fit_factor", "dask-anorm fit --rank DIM=RANK"),
    r"\bsplit_time\b": ("split_time", "dask-anorm convert --split"),
    r"\bGive '[^']+' a structure|\bgive '[^']+' a (simpler )?structure|\bMake that covariance": (
        "a structure",
        "--cov DIM=STRUCTURE",
    ),
}
# Names that are no English words, and so are arguments wherever they occur.
_TECHNICAL = ("tol",)


def hinted(message: str, command: click.Command | None) -> str:
    """The message, and a line with the flags for the arguments that it names."""
    message = as_flags(message)
    pairs = [pair for pattern, pair in _PHRASES.items() if re.search(pattern, message)]
    for option in command.params if command else ():
        name, flag = option.name or "", option.opts[-1]
        if name == "prior" and re.search(r"\bPrior\b|\bprior=", message):
            pairs.append(("Prior(name=value)", "--prior NAME=VALUE"))
        elif isinstance(option, click.Option) and flag not in message and _names(message, name):
            pairs.append((name, flag))
    if not pairs:
        return message
    forms = "; ".join(f"{python} is {flag}" for python, flag in pairs)
    return f"{message}\nHint: on the command line, {forms}."


def _names(message: str, name: str) -> bool:
    word = rf"(?<![\w/.:-])(?<!Matern\(){name}(?![\w/-]|\.\w)"
    if "_" in name or name in _TECHNICAL:
        return re.search(word, message) is not None
    return re.search(rf"`{name}[`=]|{word}=", message) is not None
