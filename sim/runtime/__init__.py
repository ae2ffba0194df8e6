"""Start actors and pass messages between them, in process or on Ray."""
