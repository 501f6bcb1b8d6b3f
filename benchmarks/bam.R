# Rscript bam.R FAMILY TRAIN.csv TEST.csv PREDICTIONS.csv: prints the seconds that the fit took.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
family <- switch(arguments[1],
  negbinomial = nb(), gamma = Gamma(link = "log"), bernoulli = binomial(), poisson = poisson()
)
train <- read.csv(arguments[2], colClasses = "numeric")
seconds <- system.time(
  fit <- bam(y ~ x1 + x2 + s(east, north, bs = "gp", k = 53),
    data = train, family = family, discrete = TRUE, nthreads = parallel::detectCores()
  )
)[["elapsed"]]
write(predict(fit, read.csv(arguments[3]), type = "response"), arguments[4], ncolumns = 1)
cat(seconds)
