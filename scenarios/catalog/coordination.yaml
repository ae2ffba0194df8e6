kind: finite
name: A coordination game with three equilibria
description: Two pure equilibria and a mixed one (Laraki and Lasserre 2012, example 4.1).
players:
  row: {payoffs: [[0.05, 0], [0, 0.82]]}
  column: {payoffs: [[0.56, 0], [0, 0.76]]}
