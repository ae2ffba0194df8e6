"""Kind `polynomial`: zero-sum games in mixed strategies, absorbing ones too."""
