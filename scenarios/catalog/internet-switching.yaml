format: 1
kind: nash
name: Ten users share a buffer
description: Congestion, with the equilibrium (N - 1)/N^2.
expressions:
  total: sum(user.x)
players:
  user:
    count: 10
    variables: {x: {lower: 0.01}}
    maximize: x/total*(1 - total)
shared:
  buffer: total <= 1
