"""Small networks for the clearing, and a second model of the auction, written with CVXPY."""

from dataclasses import replace

import numpy as np

from equiplay.sim.model.network import (
    Commitment,
    GeneratorSeries,
    Links,
    Names,
    Network,
    Ramps,
    Snapshots,
    Storage,
)

CAP, FLOOR = 1000.0, -100.0


def series(values, columns):
    values = np.atleast_2d(np.asarray(values, dtype=float))
    return np.broadcast_to(values, (len(values), columns)).copy()


def network(load, most, cost, least=0, quadratic=0, bus=0, lines=(), weights=1, **parts):
    """`load` is by snapshot and bus. A line is (from, to, susceptance, rating)."""
    load = np.array(load, dtype=float).reshape(len(load), -1)
    count, lines = np.shape(most)[-1], np.array(lines, dtype=float).reshape(-1, 4)
    labels = [tuple(map(str, range(size))) for size in (load.shape[1], count, count, len(lines), len(load))]
    hours = weights * np.ones(len(load))
    plain = Network.with_series(
        Names(*labels[:4]),
        Snapshots(labels[4], hours, hours),
        load,
        np.zeros(count, dtype=int) + bus,
        GeneratorSeries(*(series(each, count) for each in (least, most, cost, quadratic))),
        lines[:, :2].T.astype(int),
        lines[:, 2],
        np.zeros(len(lines)),
        lines[None, :, 3],
    )
    return replace(plain, **parts)


def ramps(up, down, start_up=np.inf, shut_down=np.inf, before=np.nan):
    rest = (series(each, len(up))[0] for each in (start_up, shut_down, before))
    return Ramps(series(up, len(up)), series(down, len(up)), *rest)


def commitment(units, start=0, stop=0, stand_by=0, up=0, down=0, before=1):
    start, stop, up, down, before = (np.zeros(len(units), int) + x for x in (start, stop, up, down, before))
    return Commitment(np.array(units), start, stop, series(stand_by, len(units)), up, down, before)


def storage(
    power, capacity, level=0, bus=0, cyclic=False, efficiency=1, loss=0, inflow=0, costs=(0, 0, 0, 0)
):
    """One unit."""
    fixed = (np.array([each]) for each in (bus, float(capacity), float(level), cyclic))
    varying = power, power, efficiency, efficiency, loss, inflow, *costs
    return Storage(("store",), ("",), *fixed, *(series(each, 1) for each in varying))


def seeded(seed, committable=False):
    """A network of round numbers, so that ties and limits that just bind are common."""
    rng = np.random.default_rng(seed)
    buses, count, hours = rng.integers(1, 6), rng.integers(2, 7), rng.integers(1, 6)

    def pick(values, *shape):
        return rng.choice(np.array(values, dtype=float), shape or None)

    size = pick([20, 40, 60, 100], count)
    pairs = [(a, b) for b in range(buses) for a in range(b) if rng.random() < 0.6]
    lines = [(*pair, pick([100, 100, 200, 5000, np.inf]), pick([10, 20, 40, np.inf])) for pair in pairs]
    parts = {}
    if rng.random() < 0.5:
        steps = size * pick([0.5, 0.75, 1], 4, count)
        parts["ramps"] = ramps(*steps, before=size * pick([np.nan, 0.5], count))
    if rng.random() < 0.5:
        costs = pick([0, 0, 5]), pick([0, 0, 0, 0.1]), pick([0, 0, 0.5]), pick([0, 0, 1])
        unit = pick([0, 20]), rng.integers(buses), rng.random() < 0.5, pick([1, 0.8]), pick([0, 0.1])
        parts["storage"] = storage(20, 40, *unit, pick([0, 0, 30]), costs)
    if buses > 1 and rng.random() < 0.5:
        data = pick([0, -20]), 20, pick([1, 0.9]), pick([0, 1]), 0
        parts["links"] = Links(
            ("link",), np.array([[0], [buses - 1]]), np.zeros(1), *(series(x, 1) for x in data)
        )
    if committable:
        costs, times = pick([0, 100, 500], 3, count - 1) / [[1], [5], [5]], rng.integers(0, 4, (2, count - 1))
        parts["commitment"] = commitment(
            range(1, count), *costs, *times, rng.choice([-2, -1, 1, 2], count - 1)
        )
    return network(
        pick([0, 10, 20, 40], hours, buses),
        size * pick([1, 1, 0.5], hours, count),
        pick([-10, 0, 10, 20, 20, 50], pick([1, hours]).astype(int), count),
        size * pick([0, 0.5] if committable else [0, 0, 0, 0.25, -0.5], count),
        pick([0, 0.1, 0.5], count) * (rng.random() < 0.35),
        rng.integers(buses, size=count),
        lines,
        pick([1, 1, 0.5, 3], hours),
        **parts,
    )


def least_cost(net, markups=1.0, status=None, trade=None, may_spill=True):
    """The least offered cost. `trade` is a price, and an amount that each bus may buy or sell at it."""
    import cvxpy as cp

    hours, load, data = net.snapshots.weights, net.load_series, net.generator_series
    (count, buses), units = load.shape, len(net.generators)
    most, least = (np.broadcast_to(x, (count, units)) for x in (data.max_output, data.min_output))
    at, output = np.eye(buses), cp.Variable((count, units))
    shed, spill, angle = (cp.Variable((count, buses)) for _ in range(3))
    on, was_on, rules, cost = np.ones((count, units)), np.ones(units), [], 0
    if (c := net.commitment) is not None:
        free = (
            cp.Variable((count, len(c.generators)), boolean=True)
            if status is None
            else status[:, c.generators]
        )
        on = 1 + (free - 1) @ np.eye(units)[c.generators]
        was_on[c.generators] = c.initial_time > 0
        for k, before in enumerate(c.initial_time):
            past = [int(before < 0)] * 5 + [int(before > 0)] * abs(before)
            u = [cp.Constant(each) for each in past] + [cp.Constant(0) + free[t, k] for t in range(count)]
            for t in range(1, len(u)):
                rules += [
                    u[s] >= u[t] - u[t - 1]
                    for s in range(max(t, len(past)), min(len(u), t + c.min_up_time[k]))
                ]
                rules += [
                    1 - u[s] >= u[t - 1] - u[t]
                    for s in range(max(t, len(past)), min(len(u), t + c.min_down_time[k]))
                ]
                if t >= len(past):
                    cost += c.start_up_cost[k] * cp.pos(u[t] - u[t - 1]) + c.shut_down_cost[k] * cp.pos(
                        u[t - 1] - u[t]
                    )
        cost += hours @ free @ c.stand_by_cost[0]
    rules += [output >= cp.multiply(least, on), output <= cp.multiply(most, on)]
    injected, withdrawn = least.clip(min=0), np.zeros((count, units))
    if (r := net.ramps) is not None:
        for k in range(units):
            p = [r.initial_output[k] if was_on[k] else 0.0] + [output[t, k] for t in range(count)]
            u = [was_on[k]] + [on[t, k] for t in range(count)]
            for t in range(1 + np.isnan(p[0]), count + 1):
                rules.append(p[t] - p[t - 1] <= r.up[0, k] * u[t - 1] + r.start_up[k] * (u[t] - u[t - 1]))
                rules.append(p[t - 1] - p[t] <= r.down[0, k] * u[t] + r.shut_down[k] * (u[t - 1] - u[t]))
            span = np.fmax(most[:, k].max(), r.initial_output[k]) - least[:, k].min()
            if (c is None or k not in c.generators) and min(r.up[0, k], r.down[0, k]) < span:
                injected[:, k], withdrawn[:, k] = most[:, k], -least[:, k].clip(max=0)
    rules += [shed >= 0, shed <= load + withdrawn @ at[net.generator_bus]]
    if not may_spill:
        injected[:, c.generators] = 0
    rules += [spill >= 0, spill <= injected @ at[net.generator_bus]]
    factors = hours[:, None] * markups
    cost += cp.sum(cp.multiply(factors * data.linear_cost, output)) + hours @ cp.sum(
        CAP * shed - FLOOR * spill, axis=1
    )
    if data.quadratic_cost.any():
        cost += cp.sum(cp.multiply(factors * data.quadratic_cost, cp.square(output)))
    supply = output @ at[net.generator_bus] + shed - spill
    for (a, b), susceptance, rating in zip(net.ends.T, net.susceptance, net.flow_limits[1], strict=True):
        flow = cp.Variable(count)
        rules += [angle[:, a] - angle[:, b] == flow * (100 / susceptance)]
        rules += [flow <= rating, flow >= -rating] * bool(np.isfinite(rating))
        supply += cp.outer(flow, at[b] - at[a])
    if (link := net.links) is not None:
        flow = cp.Variable(count, bounds=[link.min_flow.item(), link.max_flow.item()])
        supply += cp.outer(flow, link.efficiency.item() * at[link.ends[1, 0]] - at[link.ends[0, 0]])
        cost += link.linear_cost.item() * hours @ flow
    if (s := net.storage) is not None:
        limits = s.max_discharge, s.max_charge, s.inflow, s.capacity
        out, into, lost, level = (cp.Variable(count, bounds=[0, each.item()]) for each in limits)
        for t in range(count):
            kept = (1 - s.standing_loss.item()) ** hours[t] * level[t - 1]
            gain = (
                s.inflow.item()
                - lost[t]
                + s.charge_efficiency.item() * into[t]
                - out[t] / s.discharge_efficiency.item()
            )
            rules.append(level[t] == (kept if t or s.is_cyclic[0] else s.initial_level[0]) + hours[t] * gain)
        supply += cp.outer(out - into, at[s.bus[0]])
        cost += hours @ (
            s.linear_cost.item() * out + s.level_cost.item() * level + s.spill_cost.item() * lost
        )
        cost += s.quadratic_cost.item() * hours @ cp.square(out) if s.quadratic_cost.any() else 0
    if trade is not None:
        bought = cp.Variable((count, buses), bounds=[-trade[1], trade[1]])
        supply, cost = supply + bought, cost + cp.sum(cp.multiply(hours[:, None] * trade[0], bought))
    problem = cp.Problem(cp.Minimize(cost), [*rules, supply == load])
    is_curved = data.quadratic_cost.any() or (s is not None and s.quadratic_cost.any())
    if not is_curved:
        return problem.solve(
            "SCIPY",
            scipy_options={"method": "highs"} | ({"mip_rel_gap": 0} if problem.is_mixed_integer() else {}),
        )
    return (
        problem.solve("SCIP", scip_params={"numerics/feastol": 1e-9, "limits/gap": 1e-8})
        if problem.is_mixed_integer()
        else problem.solve("CLARABEL", tol_gap_rel=1e-10)
    )


def scaled(net, factor):
    """The market with every quantity, and every cost that is not for a MWh, times `factor`."""

    def times(part, *fields):
        if part is None:
            return None
        curved = {"quadratic_cost": part.quadratic_cost / factor} if hasattr(part, "quadratic_cost") else {}
        return replace(part, **{name: getattr(part, name) * factor for name in fields}, **curved)

    return replace(
        times(net, "load_series", "flow_limits", "flow_limit_series"),
        generator_series=times(net.generator_series, "min_output", "max_output"),
        ramps=times(net.ramps, "up", "down", "start_up", "shut_down", "initial_output"),
        commitment=times(net.commitment, "start_up_cost", "shut_down_cost", "stand_by_cost"),
        storage=times(net.storage, "capacity", "initial_level", "max_discharge", "max_charge", "inflow"),
        links=times(net.links, "min_flow", "max_flow"),
    )


def extended(net, load, most, cost, bus, least=0.0):
    """The market with this load by snapshot and bus, which may have more buses, and one more generator."""
    data, lines = net.generator_series, np.vstack([net.ends, net.susceptance, net.flow_limits[1]]).T

    def more(values, value):
        return np.append(values, np.full((*np.shape(values)[:-1], 1), value), axis=-1)

    limits = net.ramps and Ramps(*map(more, vars(net.ramps).values(), [np.inf] * 4 + [np.nan]))
    columns = data.max_output, data.linear_cost, data.min_output, data.quadratic_cost, net.generator_bus
    units = map(more, columns, (most, cost, least, 0.0, bus))
    parts = {name: getattr(net, name) for name in ("commitment", "storage", "links")}
    return network(load, *units, lines, net.snapshots.weights, ramps=limits, **parts)
