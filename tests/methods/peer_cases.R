# Run by peer_cases.py, with the folder of its tables and the file to write.
suppressMessages({library(AER); library(nnet); library(MASS); library(quantreg)})
paths <- commandArgs(trailingOnly = TRUE)

errors <- function(cov, terms) unname(sqrt(diag(cov))[terms])

# Each kind of covariance of a fit. Ours takes the observed information as a sandwich's bread.
covariances <- function(fit, clusters, ...) {
  found <- list(model = vcov(fit), hc1 = sandwich(fit, ...) * nobs(fit) / fit$df.residual)
  if (!is.null(clusters)) {
    meat <- meatCL(fit, clusters, type = "HC0") * (nobs(fit) - 1) / fit$df.residual
    found$cluster <- sandwich(fit, meat. = meat, ...)
  }
  found
}

by_iv <- function(case, rows, terms, clusters) {
  endogenous <- unlist(case$endogenous)
  instruments <- unlist(case$instruments)
  model <- paste(case$response, "~", paste(c(terms, endogenous), collapse = "+"), "|", paste(c(terms, instruments), collapse = "+"))
  fit <- ivreg(as.formula(model), data = rows, weights = prior)
  shown <- c(unlist(case$terms), endogenous)
  first_stage <- sapply(endogenous, function(name) {
    first <- lm(reformulate(c(terms, instruments), name), rows, weights = prior)
    slopes <- coef(first)[instruments]
    sapply(covariances(first, clusters), function(cov) slopes %*% solve(cov[instruments, instruments], slopes) / length(slopes))
  })
  list(estimate = unname(coef(fit)[shown]), std_error = lapply(covariances(fit, clusters), errors, shown),
       first_stage = lapply(asplit(first_stage, 1), as.vector), rows = nobs(fit), residual_df = fit$df.residual,
       sargan = summary(fit, diagnostics = TRUE)$diagnostics["Sargan", "statistic"])
}

by_nnet <- function(case, rows, terms, clusters) {
  # Its optimiser needs terms on one scale.
  scales <- sapply(rows[terms], sd)
  rows[terms] <- scale(rows[terms], center = FALSE, scale = scales)
  fit <- multinom(reformulate(terms, case$response), rows, weights = prior, reltol = 1e-16, abstol = 0, maxit = 5000, Hess = TRUE, trace = FALSE)
  list(estimate = as.vector(t(coef(fit)) / c(1, scales)), deviance = deviance(fit), aic = AIC(fit),
       std_error = list(model = unname(sqrt(diag(solve(fit$Hessian))) / c(1, scales))))
}

by_counts <- function(case, rows, terms, clusters) {
  model <- reformulate(c(terms, sprintf("offset(%s)", unlist(case$offset))), case$response)
  control <- glm.control(epsilon = 1e-13, maxit = 200)
  if (case$method == "quasipoisson") {
    fit <- glm(model, quasipoisson, rows, weights = prior, control = control)
    fit <- update(fit, etastart = fit$linear.predictors)
    found <- list(dispersion = summary(fit)$dispersion)
    inverse <- bread(fit)
  } else {
    fit <- glm.nb(model, rows, weights = prior, control = control)
    mean <- fitted(fit)
    # glm.nb takes theta's error one loose step before the maximum.
    theta <- theta.ml(fit$y, mean, sum(rows$prior), rows$prior, limit = 200, eps = 1e-10)
    found <- list(dispersion = 1 / fit$theta, dispersion_error = attr(theta, "SE") / fit$theta^2, aic = AIC(fit))
    observed <- rows$prior * mean * (1 + fit$y / fit$theta) / (1 + mean / fit$theta)^2
    inverse <- solve(crossprod(model.matrix(fit) * sqrt(observed))) * nobs(fit)
  }
  shown <- unlist(case$terms)
  c(found, list(estimate = unname(coef(fit)[shown]), deviance = deviance(fit), null_deviance = fit$null.deviance,
                std_error = lapply(covariances(fit, clusters, bread. = inverse), errors, shown)))
}

by_rq <- function(case, rows, terms, clusters) {
  fits <- lapply(c(0.1, 0.5, 0.9), function(q) rq(reformulate(terms, case$response), q, rows, weights = prior))
  set.seed(1)
  tables <- do.call(rbind, lapply(fits, function(fit) {
    x <- model.matrix(fit$terms, rows) * rows$prior
    y <- rows[[case$response]] * rows$prior
    draws <- replicate(300, {
      drawn <- sample(length(y), replace = TRUE)
      rq.fit(x[drawn, ], y[drawn], fit$tau, method = "fn")$coefficients
    })
    cbind(coef(fit), apply(draws, 1, sd))
  }))
  list(estimate = unname(tables[, 1]), bootstrap_error = unname(tables[, 2]))
}

one_case <- function(case) {
  rows <- read.csv(file.path(paths[1], paste0(case$table, ".csv")))
  rows$prior <- if (is.null(case$weights)) 1 else rows[[case$weights]]
  terms <- c(unlist(case$terms), sprintf("factor(%s)", unlist(case$effects)))
  by <- switch(case$method, iv = by_iv, multinomial = by_nnet, quantile = by_rq, by_counts)
  by(case, rows, terms, if (!is.null(case$cluster)) rows[[case$cluster]])
}

packages <- c("AER", "nnet", "MASS", "quantreg", "sandwich")
figures <- list(versions = as.list(sapply(packages, function(name) as.character(packageVersion(name)))),
                cases = lapply(jsonlite::read_json(file.path(paths[1], "cases.json")), one_case))
jsonlite::write_json(figures, paths[2], digits = I(15), auto_unbox = TRUE, pretty = TRUE)
