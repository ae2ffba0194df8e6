format: 1
kind: nash
name: Each player has a coupling constraint of its own
description: A generalized game with four equilibria (Dutang, 2012).
players:
  one:
    variables: {x: {start: 4}}
    minimize: (x - 2)^2*(two.x - 4)^4
    constraints: [x + two.x <= 1]
  two:
    variables: {x: {start: -4}}
    minimize: (x - 3)^2*one.x^4
    constraints: [2*one.x + x <= 2]
method: {name: newton, starts: 40}
