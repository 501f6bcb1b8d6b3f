"""The terms that a linear predictor is a sum of, one kind to a file. `base.py` says what a term answers."""
