"""Print pip constraints that hold each requirement of pyproject.toml at its lower bound."""

import re
import tomllib
from pathlib import Path


def lowest(project: dict) -> list[str]:
    """One `name==bound` for each requirement, of the core or an extra."""
    pins = set()
    for group in [project["dependencies"], *project["optional-dependencies"].values()]:
        for requirement in group:
            if requirement.startswith(f"{project['name']}["):
                continue
            if not (match := re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)):
                raise SystemExit(f"{requirement} needs a lower bound, written as name>=version.")
            pins.add(f"{match[1]}=={match[2]}")
    return sorted(pins)


if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
    print(*lowest(tomllib.loads(text)["project"]), sep="\n")
