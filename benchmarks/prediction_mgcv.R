# Fit mgcv on one training set and score the held-out rows. Run by prediction.py as
#   Rscript prediction_mgcv.R TABLE FORMULA FAMILY OUT
# TABLE has the columns of FORMULA and observed, trials and held_out.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
name <- arguments[3]
train <- rows[rows$held_out == 0, ]
test <- rows[rows$held_out == 1, ]

family <- switch(name,
  gaussian = gaussian(), poisson = poisson(), negbinomial = nb(), tweedie = tw(), binomial()
)
formula <- as.formula(arguments[2])
fit <- if (nrow(train) > 1000) {
  # Without discretised covariates, a smooth for each year takes forty times as long or more.
  bam(formula, family = family, data = train, method = "fREML", discrete = grepl("by=", arguments[2]))
} else {
  gam(formula, family = family, data = train, method = "REML")
}

# The first column is mgcv's point prediction; the rest spread over the uncertainty of its linear predictor.
link <- predict(fit, test, se.fit = TRUE)
normals <- c(0, qnorm(ppoints(500)))
mu <- fit$family$linkinv(as.vector(link$fit) + outer(as.vector(link$se.fit), normals))
y <- rep(test$observed, length(normals))
density <- switch(name,
  gaussian = dnorm(y, mu, sqrt(fit$sig2), log = TRUE),
  poisson = dpois(y, mu, log = TRUE),
  negbinomial = dnbinom(y, size = fit$family$getTheta(TRUE), mu = mu, log = TRUE),
  tweedie = ldTweedie(y, as.vector(mu), p = fit$family$getTheta(TRUE), phi = fit$sig2)[, 1],
  dbinom(y, test$trials, mu, log = TRUE)
)
density <- matrix(density, nrow(test))
peak <- apply(density[, -1], 1, max)
scores <- data.frame(
  mean = mu[, 1] * test$trials,
  plug_in = -density[, 1],
  averaged = -peak - log(rowMeans(exp(density[, -1] - peak)))
)
write.csv(scores, arguments[4], row.names = FALSE)
