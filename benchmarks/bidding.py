"""Bidders on PGLib's networks: one leader against a direct SCIP model, and several against the clock."""

from collections.abc import Iterator

from bidding_networks import Network
from measure import Figure, cost_of

from equiplay.coordinators import solve

TIMES, SECONDS = 3, 2.0
"""One leader may take this many times the direct model's time, plus these seconds."""
MINUTE = 60.0


def solve_game(network: Network, firms: list[list[int]], quadratic: float = 0.0) -> tuple[str, str, float]:
    result = solve(network.game(firms, quadratic))
    return result.status, result.certificate.level, result.objectives["firm0"]


def one_leader(buses: int, count: int) -> Figure:
    """Both sides are timed from the network's arrays to the proof, each in a process of its own."""
    network = Network.of(buses)
    units = network.largest(count)
    ours, direct = cost_of(solve_game, network, [units]), cost_of(network.best_profit, units)
    (_, level, profit), limit = ours.answer, TIMES * direct.seconds + SECONDS
    agrees = abs(profit - direct.answer) <= 1e-5 * max(1.0, abs(direct.answer))
    return Figure(
        f"One bidder with {count} of {len(network.cost)} units, {buses} buses",
        f"{level} at {profit:,.2f} in {ours.seconds:.2g} s; "
        f"SCIP {direct.answer:,.2f} in {direct.seconds:.2g} s",
        f"global, in at most {limit:.2g} s",
        level == "global" and agrees and ours.seconds <= limit,
    )


def several_leaders(buses: int, count: int, quadratic: float = 0.0) -> Figure:
    network = Network.of(buses)
    cost = cost_of(solve_game, network, [[unit] for unit in network.largest(count)], quadratic, repeats=1)
    status, level, _ = cost.answer
    return Figure(
        f"{count} bidders, {buses} buses" + ", quadratic costs" * bool(quadratic),
        f"{status}, {level}, in {cost.seconds:.2g} s",
        "a proof or a cycle, in a minute",
        (level == "global" or status == "cycling") and cost.seconds <= MINUTE,
    )


def figures() -> Iterator[Figure]:
    yield from (one_leader(buses, count) for buses in (24, 39, 118) for count in (1, 3))
    yield from (several_leaders(buses, count) for buses in (5, 24, 39) for count in (2, 3))
    yield several_leaders(5, 3, quadratic=0.01)
