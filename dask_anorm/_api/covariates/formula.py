"""The terms of a formula, and how each of their categorical covariates is coded."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from dask_anorm._errors import InputError

Names = tuple[str, ...]  # the covariates whose product is a term
Coded = tuple[tuple[str, bool], ...]  # each with whether it has a column for its first level too


class Untrusted(str):
    """A formula that is not the user's own Python, and so is never evaluated as code."""


class Formula(NamedTuple):
    """`intercept` is None unless the formula says 1, or 0."""

    terms: list[Names]
    intercept: bool | None
    plain: set[str]  # those covariates that are names, and not expressions


def parsed(text: str) -> Formula:
    """Nothing is evaluated."""
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    try:
        usual, bare = (
            formulaic.Formula(text, _parser=DefaultFormulaParser(include_intercept=each))
            for each in (True, False)
        )
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"The formula {text!r} cannot be parsed: {cause}") from error
    if not isinstance(usual, formulaic.SimpleFormula) or not text.strip():
        raise InputError(
            f"The formula {text!r} must be a right-hand side alone, such as 'Sex * age'. The data "
            "is the response, and what is random goes in `cov`."
        )
    terms, plain = [], set()
    for term in usual:
        kinds = {each.expr: each.eval_method.value for each in term.factors}
        if list(kinds) == ["1"]:
            continue
        if "literal" in kinds.values():
            raise InputError(
                f"The term {str(term)!r} has a number in it. Write that inside I(...)."
            )
        terms.append(tuple(kinds))
        plain |= {name for name, kind in kinds.items() if kind == "lookup"}
    implied, written = (any(str(term) == "1" for term in each) for each in (usual, bare))
    return Formula(terms, None if implied and not written else written, plain)


def coded(terms: Sequence[Names], categorical: Collection[str], intercept: bool) -> list[Coded]:
    """By R's rule: a covariate loses its first level where the term without it is in the model."""
    present = {frozenset(each) for each in [*terms, *[()] * intercept]}
    found = []
    for term in terms:
        full = [name in categorical and frozenset(term) - {name} not in present for name in term]
        found.append(tuple(zip(term, full, strict=True)))
        if full == [True]:  # its columns add up to an intercept
            present.add(frozenset())
    return found
