"""The Gaussian conditional of declared coefficients, and how it follows the hyperparameters."""
