"""Run every benchmark, or those named, and print each figure beside its target."""

import sys
from importlib import import_module

from measure import Figure

SUITES = [
    "real_size",
    "rivals",
    "cournot",
    "commands",
    "leaders",
    "bidding",
    "stages",
    "finite_games",
    "moments",
    "residual",
    "market",
    "pglib",
    "market_power",
    "day_ahead",
    "random_folders",
    "actors",
    "play",
    "recovery",
    "planted",
    "disguised",
]


def main() -> int:
    figures: list[Figure] = []
    for name in sys.argv[1:] or SUITES:
        for figure in import_module(name).figures():
            print(figure, flush=True)
            figures.append(figure)
    return 0 if all(figure.is_met for figure in figures) else 1


if __name__ == "__main__":
    sys.exit(main())
