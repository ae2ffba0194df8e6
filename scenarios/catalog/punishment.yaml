kind: finite
name: Two players who cannot correlate hold a third down
description: Min-max payoffs against rivals who mix independently.
find: minmax
players:
  a: {payoffs: [[[0, 1], [1, 1]], [[1, 1], [1, 0]]]}
  b: {payoffs: [[[0, 0], [0, 0]], [[0, 0], [0, 0]]]}
  c: {payoffs: [[[0, 0], [0, 0]], [[0, 0], [0, 0]]]}
