"""How the permit price and the product price move as a cap on emissions tightens."""

from equiplay.coordinators import solve
from equiplay.sim import Game, Market

PLANTS = {"name": ["coal", "gas", "wind"], "cost": [20, 35, 5], "emits": [1, 0.4, 0], "size": [90, 70, 25]}


def market_with(cap: float) -> Game:
    market = Market("Carbon cap")
    plants = market.group("plant", table=PLANTS)
    output = plants.variable("output", lower=0, upper=plants["size"])
    price = market.report("price", 120 - 0.5 * output.sum())
    plants.maximize((price - plants.cost) * output)
    market.share("emissions", plants.emits @ output <= cap)
    return market.build()


if __name__ == "__main__":
    print("cap  permit  price  certificate")
    for cap in (100, 75, 50, 25):
        result = solve(market_with(cap))
        permit, price = result.shadow_prices["emissions"], result.expressions["price"]
        print(f"{cap:3} {permit:7.2f} {price:6.2f}  {result.certificate.level}")
