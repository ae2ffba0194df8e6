format: 1
kind: nash
name: River basin pollution game
description: Three plants share two limits on pollution (Krawczyk and Uryasev, 2000).
parameters: {d1: 3, d2: 0.01}
expressions:
  price: d1 - d2*sum(plant.x)
players:
  plant:
    table: river-basin-plants.csv
    variables: {x: {lower: 0}}
    maximize: (price - c1 - c2*x)*x
shared:
  station1: sum(plant.u1*plant.e*plant.x) <= 100
  station2: sum(plant.u2*plant.e*plant.x) <= 100
