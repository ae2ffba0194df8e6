format: 1
kind: leader-follower
name: Two quadratic leaders, one follower
description: Two quadratic leaders and a constrained follower (Hori, 2023, example 3.6.5).
leaders:
  one:
    parameters:
      H: [[2.1, 1.2], [1.2, 2.8]]
      D: [[2.3, 1.4, 2.6], [1.3, 2.1, 1.7]]
      A: [[2.0, 0.2], [-1.1, 1.2], [0.4, 1.5]]
      b: [1.8, -0.6, 1.4]
      d: [2.5, 2.8]
      G_two: [[1.8, 1.4], [1.5, 2.7]]
    variables: {x: {size: 2}}
    minimize: x @ H @ x/2 + x @ G_two @ two.x + x @ D @ follower.y
    constraints: [A @ x <= b]
  two:
    parameters:
      H: [[2.7, 1.3], [1.3, 3.6]]
      D: [[2.5, 1.9, 1.4], [1.3, 2.4, 1.6]]
      A: [[1.3, 0.5], [-1.2, 2.8], [-1.4, -0.3]]
      b: [0.9, -0.9, 1.8]
      d: [0.7, -1.3]
      G_one: [[1.3, 1.7], [2.4, 0.3]]
    variables: {x: {size: 2}}
    minimize: x @ H @ x/2 + x @ G_one @ one.x + x @ D @ follower.y
    constraints: [A @ x <= b]
followers:
  follower:
    parameters:
      M: [[2.5, 1.8, 0.2], [1.8, 3.6, 2.1], [0.2, 2.1, 4.6]]
      q: [1.4, 2.6, 2.1]
      c: [-0.7, 0.5, 1.5]
    variables: {y: {size: 3}}
    minimize: y @ M @ y/2 + q @ y - one.x @ one.D @ y - two.x @ two.D @ y
    constraints:
      - c @ y + one.d @ one.x + two.d @ two.x >= 1.3
