"""Kind `polynomial`: two-player zero-sum polynomial games in mixed strategies, absorbing games included."""
