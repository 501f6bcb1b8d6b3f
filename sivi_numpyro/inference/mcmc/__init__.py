"""NUTS and Metropolis-Hastings, to check a fit against."""
