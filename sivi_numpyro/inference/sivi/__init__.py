"""The default method: train the guide, check its draws and correct them."""
