format: 1
kind: nash
name: Three generators sell over four periods
description: Vector decisions, ramping costs, energy limits and a line with a price in each period.
parameters:
  demand: [60, 90, 140, 100]
  slope: 0.5
  line: 120
expressions:
  supply: sum(generator.q, axis=0)
  price: demand - slope*supply
players:
  generator:
    table:
      - {name: coal, cost: 20, capacity: 70, energy: 280, ramping: 6}
      - {name: gas, cost: 35, capacity: 60, energy: 240, ramping: 1}
      - {name: hydro, cost: 2, capacity: 50, energy: 90, ramping: 0.2}
    variables:
      q: {size: 4, lower: 0, upper: capacity}
    maximize: (price - cost) @ q - ramping*sum(abs(q[1:] - q[:-1]))
    constraints:
      - sum(q) <= energy
shared:
  line_limit: supply <= line
