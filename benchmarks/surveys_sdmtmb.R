# Fit sdmTMB to the rows of rows.csv that are not held out, and write the others' log scores to scores.csv.
# Run by surveys.py, which first defines `fit_to(d)`. Densities are averaged over draws of the linear predictor.
suppressMessages(library(sdmTMB))
set.seed(0)
rows <- read.csv("rows.csv", stringsAsFactors = TRUE)
test <- rows[rows$held_out == 1, ]
fit <- fit_to(rows[rows$held_out == 0, ])

offset <- eval(fit$call$offset, list(d = test))
link <- function(part = NA) predict(fit, test, offset = offset, nsim = 500, model = part)
y <- test$observed
estimates <- as.list(fit$sd_report, "Estimate")
phi <- exp(estimates$ln_phi)
density <- switch(paste(fit$family$family, collapse = " "),
  gaussian = dlnorm(y, link(), phi, log = TRUE), # its response is the logarithm of ours
  poisson = dpois(y, exp(link()), log = TRUE),
  binomial = dbinom(y, 1, plogis(link()), log = TRUE),
  nbinom2 = dnbinom(y, size = phi, mu = exp(link()), log = TRUE),
  tweedie = mgcv::ldTweedie(rep(y, 500), c(exp(link())), p = 1 + plogis(estimates$thetaf), phi = phi)[, 1],
  "binomial Gamma" = dbinom(y > 0, 1, plogis(link(1)), log = TRUE) +
    (y > 0) * dgamma(y + (y == 0), phi[2], phi[2] / exp(link(2)), log = TRUE)
)
density <- matrix(density, nrow(test))
peak <- apply(density, 1, max)
write.csv(data.frame(score = -peak - log(rowMeans(exp(density - peak)))), "scores.csv", row.names = FALSE)
