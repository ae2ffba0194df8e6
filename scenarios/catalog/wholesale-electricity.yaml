format: 1
kind: leader-follower
name: Wholesale electricity market
description: Firms bid at each node and the system operator clears, from tables (model of Hori, 2023; invented data).
tables:
  # Consumers at a node pay alpha - beta*supply. zeta is how much the operator cares that
  # every firm sells the same share of its capacity there.
  node: wholesale-nodes.csv
expressions:
  supply: sum(operator.purchase, axis=0)
  price: node.alpha - node.beta*supply
  share: operator.purchase.T/firm.capacity
leaders:
  firm:
    # tau has a column for each node: the cost of bidding there.
    table: wholesale-firms.csv
    variables:
      bid: {size: len(node.alpha), lower: 0, upper: bid_cap}
    maximize: bid @ operator.purchase[firm] - sum(tau*bid^2)/2
followers:
  operator:
    variables:
      purchase: {size: [len(firm.capacity), len(node.alpha)], lower: 0}
    maximize: >
      sum(node.alpha*supply - node.beta/2*supply^2) - sum(firm.bid*purchase)
      - sum(node.zeta*(share.T - sum(share, axis=1)/len(firm.capacity))^2)
    constraints:
      - sum(purchase, axis=1) <= firm.capacity
