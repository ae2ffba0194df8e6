format: 1
kind: nash
name: Gas pipeline network
description: Four Cournot traders ship gas between 60 nodes, and pay congestion prices on 180 pipes.
# The numbers are made up.
tables: {node: pipeline-nodes.csv, pipe: pipeline-pipes.csv}
expressions:
  price: node.choke - node.slope*sum(trader.sales, axis=0)
  mean_price: sum(price)/len(price)
players:
  trader:
    table: pipeline-traders.csv
    variables:
      buy: {size: 60, lower: 0, upper: field}
      sales: {size: 60, lower: 0}
      flow: {size: 180, lower: 0}
    maximize: price @ sales - sum(cost*buy + rise/2*buy^2) - pipe.fee @ flow
    constraints:
      - >
        buy + flow @ (max(0, 1 - abs(pipe.end[:, None] - node.id))
        - max(0, 1 - abs(pipe.start[:, None] - node.id))) == sales
shared:
  congestion: sum(trader.flow, axis=0) <= pipe.capacity
