format: 1
kind: leader-follower
name: Two leaders share a complementarity problem of size 2
description: Two leaders over two complementarity conditions (Hori, 2023, example 3.6.1).
parameters:
  M: [[3.6, -1.2], [-1.5, 2.8]]
  N1: [[2.1, -1.3], [-3.4, 2.3]]
  N2: [[-5.4, 1.6], [-6.2, 2.1]]
  q: [1.2, 1.6]
leaders:
  one:
    parameters:
      H: [[3.6, -1.8], [-1.8, 7.2]]
      G: [[1.1, -1.3], [-2.4, 1.6]]
      c: [-2.3, -3.2]
      A: [[3.3, -2.4]]
      b: [-2.8]
    variables: {x: {size: 2}}
    minimize: x @ H @ x/2 + x @ G @ two.x + c @ market.y
    constraints: [A @ x <= b]
  two:
    parameters:
      H: [[7.5, -2.6], [-2.6, 5.7]]
      G: [[-1.2, 2.3], [1.4, -2.5]]
      c: [-2.5, -2.4]
      A: [[-2.5, 2.1]]
      b: [-7.5]
    variables: {x: {size: 2}}
    minimize: x @ H @ x/2 + x @ G @ one.x + c @ market.y
    constraints: [A @ x <= b]
followers:
  market:
    variables: {y: {size: 2, lower: 0}}
    complements: {y: M @ y + N1 @ one.x + N2 @ two.x + q}
