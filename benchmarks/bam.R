# Rscript bam.R FAMILY THREADS TRAIN.csv TEST.csv PREDICTIONS.csv: prints the seconds that the fit took.
suppressMessages({
  library(Matrix) # bam would load it on the clock.
  library(mgcv)
})
arguments <- commandArgs(trailingOnly = TRUE)
train <- read.csv(arguments[3], colClasses = "numeric")
family <- switch(arguments[1],
  negbinomial = nb(), gamma = Gamma(link = "log"), bernoulli = binomial(), poisson = poisson()
)
seconds <- system.time(
  fit <- bam(y ~ x1 + x2 + s(east, north, bs = "gp", k = 53),
    data = train, family = family, discrete = TRUE, nthreads = as.integer(arguments[2])
  )
)[["elapsed"]]
write(predict(fit, read.csv(arguments[4]), type = "response"), arguments[5], ncolumns = 1)
cat(seconds)
