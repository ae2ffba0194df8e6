format: 1
kind: leader-follower
name: A bilevel problem with a second, local optimum at x = 5
description: A bilevel problem with a second, local optimum (Bard, 1988).
leaders:
  leader:
    variables: {x: {lower: 0}}
    minimize: (x - 5)^2 + (2*follower.y + 1)^2
followers:
  follower:
    variables: {y: {lower: 0}}
    minimize: (y - 1)^2 - 1.5*leader.x*y
    constraints:
      - 3*leader.x - y >= 3
      - leader.x - 0.5*y <= 4
      - leader.x + y <= 7
