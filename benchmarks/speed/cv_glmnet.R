# Times cv.glmnet on the matrix, folds and grid that paths.py wrote, and writes back its path.
suppressMessages(library(glmnet))
args <- commandArgs(TRUE)
read <- function(name) readBin(file.path(args[1], name), "double", 1e8)
y <- read("y")
x <- matrix(read("x"), length(y))
folds <- read("folds")
lams <- read("lams")
seconds <- replicate(4, system.time(
  fit <<- cv.glmnet(x, y, family = args[2], lambda = lams, foldid = folds)
)[["elapsed"]])
writeBin(as.vector(as.matrix(coef(fit$glmnet.fit))), file.path(args[1], "coef"))
writeBin(as.vector(fit$cvm), file.path(args[1], "scores"))
cat(seconds)
