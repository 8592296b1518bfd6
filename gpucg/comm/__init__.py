"""How the processes that share a problem talk to each other."""
