"""Series, and the Markov dynamics of any term that changes over time."""
