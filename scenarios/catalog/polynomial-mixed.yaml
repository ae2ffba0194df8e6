kind: polynomial
name: A polynomial game in which the minimizer mixes
description: A zero-sum game on two intervals (Parrilo 2006, example 3.2).
maximizer:
  variables: {x: {lower: -1, upper: 1}}
minimizer:
  variables: {y: {lower: -1, upper: 1}}
payoff: 5*x*y - 2*x^2 - 2*x*y^2 - y
