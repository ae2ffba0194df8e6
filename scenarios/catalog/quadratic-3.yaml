format: 1
kind: leader-follower
name: Three quadratic leaders, one follower
description: Three quadratic leaders and a constrained follower (Hori, 2023, example 3.6.6).
leaders:
  one:
    parameters:
      H: [[2.7, 1.6, 1.4], [1.6, 2.7, 1.4], [1.4, 1.4, 1.9]]
      D: [[1.7, 0.8, 2.0], [0.2, 0.3, 1.3], [0.1, 2.2, 0.6]]
      A: [[1.9, 0.6, -0.2], [0.9, 1.8, 1.7], [0.1, 1.6, -1.9]]
      b: [2.3, 1.5, 2.2]
      d: [0.6, 1.2, 1.5]
      G_two: [[0.4, 1.8, 1.5], [0.8, 0.6, 1.2], [0.5, -0.7, 0.8]]
      G_three: [[0.7, -0.9, -0.8], [-0.8, 1.2, 0.3], [0.8, -0.6, -0.3]]
    variables: {x: {size: 3}}
    minimize: x @ H @ x/2 + x @ G_two @ two.x + x @ G_three @ three.x + x @ D @ follower.y
    constraints: [A @ x <= b]
  two:
    parameters:
      H: [[3.0, 1.8, 1.3], [1.8, 2.8, 1.0], [1.3, 1.0, 3.5]]
      D: [[2.4, 0.9, 2.0], [1.1, 0.5, 1.1], [2.1, 2.0, 2.4]]
      A: [[0.8, -1.8, -0.1], [-0.6, -0.2, 1.7], [1.6, 2.3, 1.6]]
      b: [1.0, 0.4, 2.4]
      d: [0.3, 1.2, 1.5]
      G_one: [[-0.5, 1.2, 1.4], [-1.0, -0.7, -0.7], [-0.2, 1.4, -0.9]]
      G_three: [[0.7, 0.4, 1.4], [-0.3, -0.1, 1.6], [2.0, 0.7, 0.1]]
    variables: {x: {size: 3}}
    minimize: x @ H @ x/2 + x @ G_one @ one.x + x @ G_three @ three.x + x @ D @ follower.y
    constraints: [A @ x <= b]
  three:
    parameters:
      H: [[3.0, 1.6, 1.1], [1.6, 2.5, 1.1], [1.1, 1.1, 2.8]]
      D: [[1.4, 2.0, 1.6], [1.2, 0.6, 1.7], [2.3, 1.5, 1.4]]
      A: [[1.5, 1.1, -1.3], [-1.7, 1.0, 1.6], [0.4, 0.8, 2.4]]
      b: [2.0, 2.8, 1.8]
      d: [0.5, 1.3, 0.5]
      G_one: [[0.2, 0.2, 1.1], [-0.4, 0.7, -0.9], [-0.8, -0.7, 1.2]]
      G_two: [[0.7, -0.7, -0.4], [1.2, 1.2, -0.3], [-0.9, -0.6, -0.3]]
    variables: {x: {size: 3}}
    minimize: x @ H @ x/2 + x @ G_one @ one.x + x @ G_two @ two.x + x @ D @ follower.y
    constraints: [A @ x <= b]
followers:
  follower:
    parameters:
      M: [[3.3, 1.7, 1.2], [1.7, 2.6, 1.3], [1.2, 1.3, 3.4]]
      q: [1.7, 2.1, 1.7]
      c: [1.5, 1.3, 2.8]
    variables: {y: {size: 3}}
    minimize: y @ M @ y/2 + q @ y - one.x @ one.D @ y - two.x @ two.D @ y - three.x @ three.D @ y
    constraints:
      - c @ y + one.d @ one.x + two.d @ two.x + three.d @ three.x >= -1.4
