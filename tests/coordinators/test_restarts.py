"""Restarts from the deviation that refutes an answer."""

from support.games import game_of

from equiplay.coordinators import Newton, solve


def test_a_deviation_that_was_tried_is_not_run_again():
    """Every x = y is stationary, and the hider then gains by running to the far end. There are two ends."""
    game = game_of("""
        players:
          hider: {variables: {x: {lower: -1, upper: 1, start: 0.5}}, maximize: (x - seeker.y)^2}
          seeker: {variables: {y: {lower: -1, upper: 1, start: 0.5}}, minimize: (y - hider.x)^2}
    """)
    few, many = (solve(game, Newton(restarts=count)) for count in (6, 30))
    assert (many.status, many.certificate.level) == ("not-converged", "refuted")
    assert 0 < many.iterations == few.iterations
