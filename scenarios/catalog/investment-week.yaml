format: 1
kind: nash
name: Investment over a week
description: Five Cournot firms build plants and run them for 168 hours, with ramps, wind and storage.
# The numbers are made up.
parameters: {ramp: [0.05, 0.25, 0.8, 1.0], is_wind: [0, 0, 0, 1]}
tables: {hour: investment-hours.csv}
expressions:
  price: hour.choke - 2*(sum(sum(firm.g, axis=0), axis=0) + sum(firm.out - firm.charge, axis=0))
  mean_price: sum(price)/len(price)
players:
  firm:
    table: investment-firms.csv
    variables:
      cap: {size: 4, lower: 0}
      g: {size: [4, 168], lower: 0}
      charge: {size: 168, lower: 0, upper: power}
      out: {size: 168, lower: 0, upper: power}
      level: {size: 168, lower: 0, upper: 4*power}
    maximize: price @ (sum(g, axis=0) + out - charge) - sum(cost @ g) - 168*(invest @ cap)
    constraints:
      - "g <= cap[:, None]*(1 - is_wind[:, None]*(1 - hour.wind))"
      - "g[:, 1:] - g[:, :-1] <= (ramp*cap)[:, None]"
      - "g[:, :-1] - g[:, 1:] <= (ramp*cap)[:, None]"
      - level[1:] == level[:-1] + 0.9*charge[1:] - out[1:]
      - level[0] == level[-1] + 0.9*charge[0] - out[0]
