kind: expected-residual
name: One profile for a game whose payoffs are random
description: The profile with the least worst expected residual (after Hori 2023, section 5.3).
random:
  xi:
    mean: [0, 0, 0, 0, 0, 0]
    covariance:
      - [2.0, 1.6, 1.6, 1.6, 1.6, 1.6]
      - [1.6, 2.0, 1.6, 1.6, 1.6, 1.6]
      - [1.6, 1.6, 2.0, 1.6, 1.6, 1.6]
      - [1.6, 1.6, 1.6, 2.0, 1.6, 1.6]
      - [1.6, 1.6, 1.6, 1.6, 2.0, 1.6]
      - [1.6, 1.6, 1.6, 1.6, 1.6, 2.0]
ambiguity: {type: moment, gamma1: 0, gamma2: 1}
expressions:
  R: "[[1.5 + xi[0], -2 + xi[1]], [0.5 + xi[2], 3 + xi[3]]]"
players:
  one:
    parameters: {M: [[5, 2], [2, 3]], q: [-4, -3], A: [[1, 1], [-1, 0.5]], b: [0.5, 2]}
    variables: {x: {size: 2}}
    minimize: x @ M @ x/2 + x @ R @ two.x + (q + xi[4]) @ x
    constraints: [A @ x <= b]
  two:
    parameters: {M: [[2, -1], [-1, 6]], q: [2, -6], A: [[1, -0.5], [0.5, 1.5]], b: [3, 1]}
    variables: {x: {size: 2}}
    minimize: x @ M @ x/2 - one.x @ R @ x + (q + xi[5]) @ x
    constraints: [A @ x <= b]
method: {name: robust-residual, alpha: 1}
