format: 1
kind: nash
name: Entry into a Cournot market
description: Firms decide whether to pay a fixed cost and enter, which is an integer decision (invented data).
parameters: {choke: 100}
expressions:
  price: choke - sum(firm.q)
players:
  firm:
    table:
      - {name: lean, cost: 10, fixed: 500}
      - {name: heavy, cost: 10, fixed: 1500}
    variables:
      open: {integer: true, lower: 0, upper: 1}
      q: {lower: 0}
    maximize: (price - cost)*q - fixed*open
    constraints: [q <= choke*open]
