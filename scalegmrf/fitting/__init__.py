"""How a fit proceeds: its start, the rows of each step, moves, and when it stops."""
