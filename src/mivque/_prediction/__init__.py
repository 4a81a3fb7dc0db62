"""Effects at given covariances: BLUP, its error variances, and the predictors that came before it."""
