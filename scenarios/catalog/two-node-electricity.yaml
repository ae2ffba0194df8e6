format: 1
kind: leader-follower
name: Two firms bid at two nodes and the system operator clears
description: Two firms bid at two nodes (Hori, 2023, example 3.6.7).
parameters:
  alpha: [1.5, 1.8]
  beta: [0.6, 0.7]
  zeta: [0.05, 0.05]
  capacity1: 1.2
  capacity2: 1.8
expressions:
  supply: operator.y1 + operator.y2
leaders:
  firm1:
    parameters: {tau: [1.2, 1.0]}
    variables: {bid: {size: 2, lower: 0, upper: 1}}
    maximize: bid @ operator.y1 - sum(tau*bid^2)/2
  firm2:
    parameters: {tau: [1.3, 1.5]}
    variables: {bid: {size: 2, lower: 0, upper: 1}}
    maximize: bid @ operator.y2 - sum(tau*bid^2)/2
followers:
  operator:
    variables:
      y1: {size: 2, lower: 0}
      y2: {size: 2, lower: 0}
    minimize: >
      sum(zeta/2*(y1/capacity1 - y2/capacity2)^2 - alpha*supply + beta/2*supply^2)
      + firm1.bid @ y1 + firm2.bid @ y2
    constraints:
      - sum(y1) <= capacity1
      - sum(y2) <= capacity2
