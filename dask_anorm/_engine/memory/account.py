"""The one account of a process's memory, which the engine, `plan` and the warning all read."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

SLACK_BYTES = 2**25  # an excess that is small beside the interpreter itself
_LEAST_SPARE_BYTES = 2**19  # a file for less would save too little
_LEAST_RESULTS = 2


@dataclass(frozen=True)
class Held:
    """`count` arrays of `nbytes` each, as the part that holds them states.

    Attributes
    ----------
    what
        Completes "so many MB for ...".
    kind
        "fixed" arrays are in the calling process, and those of a "task" in each running one.
        The "results" of passes stay in memory only if they are small enough. "spare" ones are
        seldom read, and go to a file if the limit has no room for them.
    advice
        A clause that says how to do without them.
    """

    what: str
    nbytes: float
    count: float = 1
    kind: Literal["fixed", "task", "results", "spare"] = "fixed"
    advice: str = ""
    unsure: bool = False


@dataclass
class Account:
    """What one process holds, with so many `threads` that run tasks.

    Nothing here counts live arrays. The chunks of a result, and so the rounding of later passes,
    would then depend on when the garbage collector runs.
    """

    limit: int
    threads: int = 1
    result_room: float = math.inf  # for all the results of one entry
    largest_result: float = math.inf
    entries: dict[str, Held] = field(default_factory=dict)

    def add(self, entries: Iterable[Held]) -> None:
        """Enter these, each in place of an earlier one for the same thing."""
        self.entries |= {each.what: each for each in entries}

    def keeps(self, nbytes: float) -> bool:
        """Whether a result of this size stays in memory."""
        counts = (each.count for each in self.entries.values() if each.kind == "results")
        room = self.result_room / max([_LEAST_RESULTS, *counts])
        return nbytes <= min(room, self.largest_result)

    def shelves(self, nbytes: float) -> bool:
        """Whether a spare array of this size goes to a file."""
        return nbytes >= _LEAST_SPARE_BYTES and sum(self._parts(False).values()) > self.limit

    def _parts(self, shelving: bool) -> dict[str, int]:
        return {
            what: int(each.nbytes * each.count * (self.threads if each.kind == "task" else 1))
            for what, each in self.entries.items()
            if each.kind != "results" or self.keeps(each.nbytes)
            if each.kind != "spare" or not (shelving and self.shelves(each.nbytes))
        }

    @property
    def parts(self) -> dict[str, int]:
        """The bytes in memory for each thing, the largest first."""
        ordered = sorted(self._parts(True).items(), key=lambda part: -part[1])
        return {what: nbytes for what, nbytes in ordered if nbytes}

    @property
    def total(self) -> int:
        """The most that is held at once."""
        return sum(self._parts(True).values())

    @property
    def exceeded(self) -> bool:
        """Whether the total is above the limit by enough to matter."""
        return self.total > self.limit + SLACK_BYTES

    def described(self) -> str:
        """The larger parts, as a phrase."""
        large = (part for part in self.parts.items() if part[1] >= self.total / 10)
        return "; ".join(f"{megabytes(nbytes)} for {what}" for what, nbytes in large)

    def advice(self) -> list[str]:
        """How to do without the parts that are a good share of the excess."""
        least = (self.total - self.limit) / 4
        large = (what for what, nbytes in self.parts.items() if nbytes >= least)
        return list(dict.fromkeys(filter(None, (self.entries[what].advice for what in large))))


def megabytes(nbytes: float) -> str:
    """A size in the unit in which limits are mostly given."""
    return f"{nbytes / 1e6:,.0f} MB" if nbytes >= 1e7 else f"{nbytes / 1e6:.2g} MB"


def round_limit(nbytes: float) -> int:
    """The next whole number of MB with at most two digits that are not 0."""
    unit = 10 ** max(math.floor(math.log10(max(nbytes, 1))) - 1, 6)
    return math.ceil(nbytes / unit) * unit
