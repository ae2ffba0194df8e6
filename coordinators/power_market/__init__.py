"""Kind `power-market`: repeated auctions on a network."""
