"""Kind `finite`: mixed equilibria and min-max payoffs of games in normal form."""
