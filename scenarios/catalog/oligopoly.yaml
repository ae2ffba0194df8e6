format: 1
kind: nash
name: Five firms, isoelastic demand, one shared capacity
description: Cournot with nonlinear costs and a cap (data of Murphy, Sherali and Soyster, 1982).
parameters: {K: 5, gamma: 1.1, capacity: 75}
expressions:
  total: sum(firm.q)
  price: (5000/total)^(1/gamma)
players:
  firm:
    table:
      - {c: 10, beta: 1.2}
      - {c: 8, beta: 1.1}
      - {c: 6, beta: 1.0}
      - {c: 4, beta: 0.9}
      - {c: 2, beta: 0.8}
    variables: {q: {lower: 0, start: 10}}
    maximize: (price - c)*q - beta/(beta + 1)*K^(-1/beta)*q^((beta + 1)/beta)
shared:
  capacity_limit: total <= capacity
