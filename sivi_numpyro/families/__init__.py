"""Response distributions. `base.py` says what a family states, and `table.py` lists them.

Log-densities are accurate in float32. Textbook forms subtract terms of size y log(y) to leave a result of
size log(y). Here each is its value at a perfect fit less half the deviance, so that nothing large cancels
(Loader, 2000, "Fast and accurate computation of binomial probabilities").
"""
