format: 1
kind: leader-follower
name: Strategic bidding at nodal prices
description: A firm bids two plants into a DC dispatch, and is paid each bus's price (PJM five-bus system).
# Buses, lines and plants are those of F. Li and R. Bo, "Small test systems for power system economic studies",
# IEEE PES General Meeting, 2010. The ownership, the cap on bids and the limit of 1000 on free lines are made up.
tables:
  bus:
    - {name: A, load: 0}
    - {name: B, load: 300}
    - {name: C, load: 300}
    - {name: D, load: 400}
    - {name: E, load: 0}
  line:
    - {name: AB, from: A, to: B, reactance: 0.0281, limit: 400}
    - {name: AD, from: A, to: D, reactance: 0.0304, limit: 1000}
    - {name: AE, from: A, to: E, reactance: 0.0064, limit: 1000}
    - {name: BC, from: B, to: C, reactance: 0.0108, limit: 1000}
    - {name: CD, from: C, to: D, reactance: 0.0297, limit: 1000}
    - {name: DE, from: D, to: E, reactance: 0.0297, limit: 240}
  plant:
    - {name: Alta, bus: A, cost: 14, capacity: 40}
    - {name: Solitude, bus: C, cost: 30, capacity: 520}
  rival:
    - {name: Park City, bus: A, cost: 15, capacity: 170}
    - {name: Sundance, bus: D, cost: 40, capacity: 200}
    - {name: Brighton, bus: E, cost: 10, capacity: 600}
expressions:
  supply: sum(operator.bought, by=plant.bus) + sum(operator.others, by=rival.bus)
  imports: sum(operator.flow, by=line.to) - sum(operator.flow, by=line.from)
leaders:
  firm:
    variables: {bid: {over: plant, lower: plant.cost, upper: 60}}
    # `balance` is the shadow price of that constraint at each bus: the nodal price.
    maximize: (balance[plant.bus] - plant.cost) @ operator.bought
followers:
  operator:
    variables:
      bought: {over: plant, lower: 0, upper: plant.capacity}
      others: {over: rival, lower: 0, upper: rival.capacity}
      flow: {over: line, lower: -line.limit, upper: line.limit}
      angle: {over: bus}
    minimize: firm.bid @ bought + rival.cost @ others
    constraints:
      - line.reactance*flow == angle[line.from] - angle[line.to]
      - angle['A'] == 0
shared:
  balance: supply + imports >= bus.load
