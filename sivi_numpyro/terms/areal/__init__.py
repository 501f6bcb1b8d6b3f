"""Effects of areas on a graph of neighbours."""
