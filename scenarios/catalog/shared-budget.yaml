format: 1
kind: nash
name: Two players under one budget
description: A segment of equilibria, of which the weights select one (Dutang, 2012).
players:
  a:
    variables: {x: {}}
    minimize: (x - 1)^2
    weight: 1
  b:
    variables: {x: {}}
    minimize: (x - 1/2)^2
shared:
  budget: a.x + b.x <= 1
