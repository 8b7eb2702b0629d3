"""Finding the states that a jump model can reach."""
