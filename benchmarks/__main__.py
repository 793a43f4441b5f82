"""Run the comparisons, and write their tables into the manual."""

import argparse
import importlib

from benchmarks.pages import machine, publish

USUAL = [
    "whole_fit",
    "shapes",
    "reads",
    "passes",
    "shortcuts",
    "peers",
    "memory",
    "departures",
    "workers",
]

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(USUAL)} (the default), and cluster (35 GB of disk)"
    )
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    for name in arguments.names or USUAL:
        section = importlib.import_module(f"benchmarks.{name}").run(arguments.repeats)
        print(f"{name}\n{section.markdown()}\n", flush=True)
        publish(section.page, name, section.markdown())
    publish("performance.md", "machine", machine())
