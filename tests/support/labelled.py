"""A Cournot duopoly with three labelled axes, whose equilibrium is known."""

CHOKE = {("north", "07"): 30, ("north", "=8"): 60, ("<b>south", "07"): 90, ("<b>south", "=8"): 120}
"""Each firm sells a third of this, half of it from each technology, and the price is a third as well."""
DUOPOLY = """
tables:
  tech: [{name: coal}, {name: gas}]
  zone: [{name: north}, {name: <b>south}]
  hour: [{name: "07"}, {name: "=8"}]
  demand:
    - {zone: <b>south, hour: "=8", choke: 120}
    - {zone: north, hour: "07", choke: 30}
    - {zone: north, hour: "=8", choke: 60}
    - {zone: <b>south, hour: "07", choke: 90}
expressions:
  price: sum(demand.choke, by=[demand.zone, demand.hour]) - sum(firm.g, axis=(0, 1))
  total: sum(firm.g)
players:
  firm:
    count: 2
    variables: {g: {over: [tech, zone, hour], lower: 0, start: 0}, spare: {size: 2}}
    maximize: sum(price*g) - sum((g['coal'] - g['gas'])^2) - sum((spare - 1)^2)
"""
