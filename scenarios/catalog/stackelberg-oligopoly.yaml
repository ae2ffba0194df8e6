format: 1
kind: leader-follower
name: One firm moves before four Cournot rivals
description: A leader over a nonlinear Cournot game (data of Murphy, Sherali and Soyster, 1982).
parameters: {K: 5, gamma: 1.1}
expressions:
  price: (5000/(first.q + sum(rival.q)))^(1/gamma)
leaders:
  first:
    parameters: {c: 10, beta: 1.2}
    variables: {q: {lower: 0, upper: 150, start: 10}}
    maximize: (price - c)*q - beta/(beta + 1)*K^(-1/beta)*q^((beta + 1)/beta)
followers:
  rival:
    table:
      - {c: 8, beta: 1.1}
      - {c: 6, beta: 1.0}
      - {c: 4, beta: 0.9}
      - {c: 2, beta: 0.8}
    variables: {q: {lower: 0, start: 10}}
    maximize: (price - c)*q - beta/(beta + 1)*K^(-1/beta)*q^((beta + 1)/beta)
