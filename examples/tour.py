"""The Python API in one page: state a market, solve it, check a guess, and let learners play it."""

from equiplay.agents import BestResponse, NoRegret
from equiplay.coordinators import Play, certify, solve
from equiplay.sim import Market

market = Market("gas")
firms = market.group("firm", table={"name": ["north", "south"], "cost": [4, 6]})
q = firms.variable("q", lower=0, upper=10)
price = market.report("price", 20 - q.sum())
firms.maximize((price - firms.cost) * q)
game = market.build()

solved = solve(game)
print("equilibrium:", solved.strategies, solved.certificate.level)

cartel = certify(game, {"north": {"q": 4}, "south": {"q": 3}})
print("what each would gain by leaving a cartel:", cartel.gaps)

behaviors = {"north": NoRegret(points=21), "south": BestResponse(inertia=0.5)}
played = solve(game, Play(rounds=500, compare=True), behaviors=behaviors)
print("mean payoffs of the learners:", played.objectives)
print(f"they end {played.distance:.2g} from the equilibrium, and could gain {played.certificate.gap:.2g}")
