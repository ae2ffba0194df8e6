format: 1
kind: nash
name: Investment over a week
description: Five Cournot firms build plants and run them for 168 hours, with ramps, wind and storage.
# The numbers are made up.
tables:
  hour: investment-hours.csv
  cost: investment-costs.csv
  tech:
    - {name: nuclear, ramp: 0.05, is_wind: 0}
    - {name: gas, ramp: 0.25, is_wind: 0}
    - {name: peaker, ramp: 0.8, is_wind: 0}
    - {name: wind, ramp: 1.0, is_wind: 1}
expressions:
  running: sum(cost.running, by=[cost.firm, cost.tech])
  building: sum(cost.building, by=[cost.firm, cost.tech])
  price: hour.choke - 2*(sum(firm.g, axis=(firm, tech)) + sum(firm.out - firm.charge, axis=firm))
  mean_price: sum(price)/len(hour)
players:
  firm:
    table: investment-firms.csv
    variables:
      cap: {over: tech, lower: 0}
      g: {over: [tech, hour], lower: 0}
      charge: {over: hour, lower: 0, upper: power}
      out: {over: hour, lower: 0, upper: power}
      level: {over: hour, lower: 0, upper: 4*power}
    maximize: price @ (sum(g, axis=tech) + out - charge) - sum(running[firm] @ g) - len(hour)*(building[firm] @ cap)
    constraints:
      available: g <= cap[:, None]*(1 - tech.is_wind[:, None]*(1 - hour.wind))
      # The first hour is compared with itself, so it has no ramp.
      ramp_up: g - lag(g, axis=hour, first=g[:, 'h1']) <= (tech.ramp*cap)[:, None]
      ramp_down: lag(g, axis=hour, first=g[:, 'h1']) - g <= (tech.ramp*cap)[:, None]
      storage: level == lag(level, cyclic=True) + 0.9*charge - out
