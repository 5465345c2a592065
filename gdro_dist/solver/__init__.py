"""How decisions are found: the game loop, its steps and stopping tests, and the certificates."""
