"""Linear algebra and line searches that the solvers of both problems share."""
