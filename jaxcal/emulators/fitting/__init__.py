"""What the models built on a stationary GP share: their settings, and the search for hyperparameters."""
