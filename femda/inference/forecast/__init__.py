"""How the state moves from one frame to the next."""
