"""From formulas and the columns of a table to numbers, in the same way for fitting and prediction."""
