format: 1
kind: leader-follower
name: Two leaders with no pure equilibrium
description: Two leaders whose best responses cycle (after Pang and Fukushima, 2005).
leaders:
  one:
    variables: {x: {lower: 0, upper: 1}}
    minimize: x/2 + follower.y
  two:
    variables: {x: {lower: 0, upper: 1}}
    minimize: -x/2 - follower.y
followers:
  follower:
    variables: {y: {lower: 0}}
    minimize: y*(one.x + two.x - 1) + y^2/2
