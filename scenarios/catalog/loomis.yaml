kind: finite
name: Payoffs are ratios
description: A finite game whose payoffs are ratios of means.
players:
  row:
    payoffs: [[3, 0], [1, 4]]
    denominators: [[1, 2], [2, 1]]
  column:
    payoffs: [[1, 4], [3, 1]]
    denominators: [[2, 1], [1, 3]]
