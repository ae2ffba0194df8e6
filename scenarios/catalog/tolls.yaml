format: 1
kind: leader-follower
name: Road tolls on nine nodes
description: A city tolls its roads to minimize travel time, and drivers reroute (network of Hearn and Ramana, 1998).
# The numbers are as in the problem tap-09 of MacMPEC.
tables:
  # to3 and to4 are the trips to n3 and n4 that start at a node. Those that end there count as negative.
  node: tolls-nodes.csv
  road: tolls-roads.csv
expressions:
  flow: drivers.to3 + drivers.to4
  time: road.free*(1 + 0.15*(flow/road.capacity)^4)
leaders:
  city:
    variables: {toll: {over: road, lower: 0}}
    minimize: flow @ time
followers:
  # Beckmann's convex program, whose solutions are the Wardrop equilibria.
  drivers:
    variables:
      to3: {over: road, lower: 0}
      to4: {over: road, lower: 0}
    minimize: sum(road.free*(flow + 0.03*flow^5/road.capacity^4)) + city.toll @ flow
    constraints:
      - sum(to3, by=road.from) - sum(to3, by=road.to) == node.to3
      - sum(to4, by=road.from) - sum(to4, by=road.to) == node.to4
