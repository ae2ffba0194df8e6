"""Read a folder of tables in PyPSA's layout as a network. `network.read_network` is the entry point."""
