kind: polynomial
name: A zero-sum absorbing game on two intervals
description: A discounted zero-sum game that may end at each stage.
maximizer:
  variables: {x: {lower: 0, upper: 1}}
minimizer:
  variables: {y: {lower: 0, upper: 1}}
payoff: (x - y)^2
discount: 0.25
continuation: 1 - x*y/2
absorbing_payoff: x - y
