kind: power-market
name: A week of day-ahead auctions, with wind, a battery and a strategic firm
description: Wind reaches a city over one line. When it drops, the owner of the gas plants marks up and withholds.
network: day-ahead-network
horizon: 24
look_ahead: 12
markups: [1, 1.25, 1.5]
withholding: [0, 0.25]
firms:
  thermal: {generators: [combined cycle, gas turbine], behavior: best-response}
  storage: {storage: [battery], behavior: truthful}
