kind: power-market
name: Three firms learn their markups on the PJM five-bus network
description: A repeated power market with nodal prices, on the network of Li and Bo (2010).
network: pjm-five-bus-network.m
markups: [1.0, 1.15, 1.3, 1.45, 1.7]
rounds: 2000
firms:
  west: {generators: [1, 2], behavior: no-regret}
  centre: {generators: [3], behavior: {name: q-learning, decay: 0.003}}
  east: {generators: [5], behavior: {name: best-response, inertia: 0.5}}
