format: 1
kind: nash
name: A competitive market in three regions
description: Plants and a shipper take prices as given, and the prices clear each region (from three CSV files).
# The numbers are made up.
parameters: {tax: 0}
tables: {region: spatial-regions.csv, line: spatial-lines.csv}
expressions:
  supply: sum(plant.output, by=plant.region)
  imports: sum(shipper.flow, by=line.to) - sum(shipper.flow, by=line.from)
  consumption: region.demand - region.response*market.price
players:
  plant:
    table: spatial-plants.csv
    variables: {output: {lower: 0, upper: capacity}}
    maximize: (market.price[region] - cost - tax)*output
  shipper:
    variables: {flow: {over: line, lower: 0}}
    maximize: (market.price[line.to] - market.price[line.from] - line.fee) @ flow
    constraints:
      limit: flow <= line.capacity
  market:
    variables: {price: {over: region, lower: 0}}
    complements:
      price: supply + imports - consumption
sensitivities: [tax]
