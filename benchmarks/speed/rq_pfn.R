# Times quantreg's "pfn" on the model matrix that models.py wrote. It prints the seconds, and then the estimates.
suppressMessages(library(quantreg))
args <- commandArgs(TRUE)
read <- function(name) readBin(file.path(args[1], name), "double", file.size(file.path(args[1], name)) / 8)
y <- read("y")
x <- read("x")
dim(x) <- c(length(y), length(x) / length(y))
set.seed(1)
seconds <- system.time(fit <- suppressWarnings(rq.fit(x, y, as.numeric(args[2]), method = "pfn")))[["elapsed"]]
cat(seconds, sprintf("%.17g", fit$coefficients))
