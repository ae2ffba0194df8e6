format: 1
kind: leader-follower
name: Two leaders, with one response at its bound
description: Three conditions, one response on its bound (Hori, 2023, example 3.6.3).
parameters:
  M: [[5.6, -1.2, 1.5], [3.2, 7.2, -2.4], [-1.8, 2.5, 6.4]]
  N1: [[-1.1, 0.0, -1.2], [1.5, -1.0, -0.3], [-1.4, 0.0, 1.3]]
  N2: [[-1.3, 0.9, -0.6], [-1.4, 1.2, 0.0], [1.5, -0.7, 1.4]]
  q: [-3.2, 2.5, -4.8]
leaders:
  one:
    parameters:
      H: [[10.0, 3.6, 2.7], [3.6, 12.0, -1.9], [2.7, -1.9, 15.0]]
      G: [[1.2, 0.0, -1.6], [1.3, -2.1, 0.0], [-1.2, 1.5, 0.3]]
      c: [-3.6, 2.7, -4.8]
      A: [[1.6, -1.3, -1.2], [1.2, -1.7, 1.3]]
      b: [-2.3, -2.7]
    variables: {x: {size: 3}}
    minimize: x @ H @ x/2 + x @ G @ two.x + c @ market.y
    constraints: [A @ x <= b]
  two:
    parameters:
      H: [[12.0, -1.2, 3.1], [-1.2, 10.0, 2.5], [3.1, 2.5, 8.0]]
      G: [[1.2, 0.0, -1.5], [1.5, 1.4, 0.0], [-1.2, 1.1, -1.4]]
      c: [3.2, -2.4, 4.5]
      A: [[1.3, -1.5, -1.2], [1.8, 1.2, -1.3]]
      b: [-1.4, -1.6]
    variables: {x: {size: 3}}
    minimize: x @ H @ x/2 + x @ G @ one.x + c @ market.y
    constraints: [A @ x <= b]
followers:
  market:
    variables: {y: {size: 3, lower: 0}}
    complements: {y: M @ y + N1 @ one.x + N2 @ two.x + q}
