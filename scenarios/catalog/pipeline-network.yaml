format: 1
kind: nash
name: Gas pipeline network
description: Four Cournot traders ship gas between 60 nodes, and pay congestion prices on 180 pipes.
# The numbers are made up.
tables: {node: pipeline-nodes.csv, pipe: pipeline-pipes.csv, field: pipeline-fields.csv}
expressions:
  price: node.choke - node.slope*sum(trader.sales, axis=trader)
  mean_price: sum(price)/len(node)
  reserves: sum(field.capacity, by=[field.trader, field.node])
players:
  trader:
    table: pipeline-traders.csv
    variables:
      buy: {over: node, lower: 0, upper: "reserves[trader]"}
      sales: {over: node, lower: 0}
      flow: {over: pipe, lower: 0}
    maximize: price @ sales - sum(cost*buy + rise/2*buy^2) - pipe.fee @ flow
    constraints:
      balance: buy + sum(flow, by=pipe.to) - sum(flow, by=pipe.from) == sales
shared:
  congestion: sum(trader.flow, axis=trader) <= pipe.capacity
