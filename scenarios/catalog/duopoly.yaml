format: 1
kind: nash
name: Cournot duopoly
description: Two firms choose quantities under linear demand.
parameters: {d: 20, c: 4, rho: 1}
expressions:
  price: d - rho*(north.q + south.q)
players:
  north:
    variables: {q: {lower: 0}}
    maximize: (price - c)*q
  south:
    variables: {q: {lower: 0}}
    maximize: (price - c)*q
