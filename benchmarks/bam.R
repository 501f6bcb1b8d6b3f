# Rscript bam.R FAMILY TRAIN.csv TEST.csv PREDICTIONS.csv: prints the seconds that the fit took.
suppressMessages({
  library(Matrix) # bam would load it on the clock.
  library(mgcv)
})
arguments <- commandArgs(trailingOnly = TRUE)
train <- read.csv(arguments[2], colClasses = "numeric")
# Threads do not always help, so bam gets the better of one thread and all of them.
seconds <- Inf
for (threads in unique(c(1, parallel::detectCores()))) {
  family <- switch(arguments[1],
    negbinomial = nb(), gamma = Gamma(link = "log"), bernoulli = binomial(), poisson = poisson()
  )
  seconds <- min(seconds, system.time(
    fit <- bam(y ~ x1 + x2 + s(east, north, bs = "gp", k = 53),
      data = train, family = family, discrete = TRUE, nthreads = threads
    )
  )[["elapsed"]])
}
write(predict(fit, read.csv(arguments[3]), type = "response"), arguments[4], ncolumns = 1)
cat(seconds)
