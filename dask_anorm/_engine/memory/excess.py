"""What a user is told if the limit does not hold: by how much, why, and which limit would."""

import contextlib
from collections.abc import Callable

from dask_anorm._engine.memory.account import Account, megabytes, round_limit
from dask_anorm._errors import MemoryLimitError

Replan = Callable[[int], Account]  # the account under another limit, which may be refused

_MOST_TRIES = 40
_ERROR = 1.25  # a total may be too high by this factor


def limit_that_would_do(least: float, replan: Replan) -> str | None:
    """As an argument. It takes a search, since a higher limit allows more threads and blocks."""
    for _ in range(_MOST_TRIES):
        limit = round_limit(least)
        least = 1.25 * limit
        with contextlib.suppress(MemoryLimitError):
            if (least := replan(limit).total) <= limit:
                size = f"{limit / 1e9:g}GB" if limit >= 1e9 else f"{limit // 10**6}MB"
                return f"memory_limit={size!r}"
    return None


def warning(account: Account, holder: str, replan: Replan) -> str:
    """For an account that is `exceeded`."""
    enough = limit_that_would_do(account.total, replan)
    ways = [f"pass {enough}" if enough else "raise memory_limit", *account.advice()]
    return (
        f"{holder} will hold about {megabytes(account.total)}, where the memory limit is "
        f"{megabytes(account.limit)}: {account.described()}. To stay within a limit, "
        f"{'; or '.join(ways)}."
    )


def refuse_beyond(account: Account, machine_bytes: int) -> None:
    """Refuse what the machine cannot hold. The size of a user's graph is too unsure to count."""
    sure = sum(size for what, size in account.parts.items() if not account.entries[what].unsure)
    if sure > _ERROR * machine_bytes:
        ways = [f"Use a machine with {megabytes(round_limit(account.total))}", *account.advice()]
        if account.limit > machine_bytes:
            ways.insert(1, "lower memory_limit")
        raise MemoryLimitError(
            f"This would hold about {megabytes(account.total)}, but the machine has "
            f"{megabytes(machine_bytes)} of memory: {account.described()}. {'; or '.join(ways)}."
        )
