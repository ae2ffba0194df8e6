format: 1
kind: nash
name: A game of location
description: Two players keep near their homes (Flam and Ruszczynski, 2006).
players:
  east:
    variables: {x: {upper: 0}}
    minimize: (x - 1)^2 + north.x^2
  north:
    variables: {x: {upper: 0}}
    minimize: east.x^2 + (x - 1)^2
shared:
  boundary: east.x + north.x <= -1
