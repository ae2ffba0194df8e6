kind: finite
name: The Big Match
description: An absorbing game whose value is 1/2.
discount: 0.1
continuation: [[0, 0], [1, 1]]
players:
  row:
    actions: [stop, wait]
    payoffs: [[1, 0], [0, 1]]
    absorbing_payoffs: [[1, 0], [0, 0]]
  column:
    actions: [left, right]
    payoffs: [[-1, 0], [0, -1]]
    absorbing_payoffs: [[-1, 0], [0, 0]]
