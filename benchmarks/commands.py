"""Whole commands: start-up, and 100,000 firms from a CSV."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from cournot import firms_of
from measure import EQUIPLAY, Figure, command_cost

NEEDED = (
    "import numpy, scipy.sparse.linalg, casadi, psutil, pydantic, rich.live, rich.table, ruamel.yaml, "
    "structlog, typer, threadpoolctl; from pydantic import BaseModel"
)
SCENARIO = """
kind: nash
expressions:
  price: (1000*len(firm.q)/sum(firm.q))^(1/1.1)
players:
  firm:
    table: firms.csv
    variables: {q: {lower: 0, start: 10}}
    maximize: (price - cost)*q - 5^(-1/beta)*q^((beta + 1)/beta)*beta/(beta + 1)
shared:
  cap: sum(firm.q) <= 15*len(firm.q)
"""


def figures() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        run = [*EQUIPLAY, "run", "--runtime", "local"]
        small, bare = (
            command_cost([*run, "river-basin"], folder, 7),
            command_cost([sys.executable, "-c", NEEDED], folder, 7),
        )
        yield Figure.of_growth(
            "`run river-basin --runtime local`: against importing its libraries",
            small.seconds,
            bare.seconds,
            1.5,
        )
        costs = []
        Path(folder, "game.yaml").write_text(SCENARIO)
        for count in (10_000, 100_000):
            np.savetxt(
                Path(folder, "firms.csv"),
                np.column_stack(firms_of(count)),
                delimiter=",",
                header="cost,beta",
                comments="",
            )
            costs.append(command_cost([*run, "game.yaml"], folder, 1))
            assert "Certificate: global" in costs[-1].answer
    case = "Nonlinear Cournot, 100,000 firms from a CSV, whole command"
    yield Figure.of_memory(case, costs[1], 2000)
    yield Figure.of_growth(f"{case}: time against 10,000", costs[1].seconds, costs[0].seconds, 12)
