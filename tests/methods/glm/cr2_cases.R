# Run by cr2_cases.py, with the folder of its tables and the file to write.
suppressMessages(library(clubSandwich))
paths <- commandArgs(trailingOnly = TRUE)

figures_of <- function(fit, cluster, slopes) {
  cov <- vcovCR(fit, cluster = cluster, type = "CR2")
  tests <- coef_test(fit, vcov = cov, coefs = slopes)
  joint <- Wald_test(fit, constraints = constrain_zero(slopes), vcov = cov, test = "HTZ")
  list(estimate = tests$beta, std_error = tests$SE, df = tests$df_Satt, p_value = tests$p_Satt,
       joint = c(joint$Fstat, joint$df_denom, joint$p_val))
}

one_case <- function(case) {
  rows <- read.csv(file.path(paths[1], paste0(case$table, ".csv")))
  slopes <- unlist(case$slopes)
  terms <- c(slopes, sprintf("factor(%s)", unlist(case$effects)))
  family <- get(sub("gamma", "Gamma", case$family))(link = case$link)
  rows$prior <- if (is.null(case$weights)) 1 else rows[[case$weights]]
  fit <- glm(reformulate(terms, case$response), family, rows, weights = prior, epsilon = 1e-14, maxit = 100)
  fit <- glm(formula(fit), family, rows, weights = prior, etastart = fit$linear.predictors, epsilon = 1e-14)

  # The last step's least squares, with each row scaled to equal variance.
  root <- sqrt(fit$weights)
  scaled <- data.frame(root * model.matrix(fit)[, !is.na(coef(fit))])
  working <- root * (fit$linear.predictors + fit$residuals)
  found <- figures_of(lm(working ~ 0 + ., scaled), rows[[case$cluster]], slopes)
  if (diff(range(root)) > 1e-9) found$unscaled <- figures_of(fit, rows[[case$cluster]], slopes)
  found
}

cases <- jsonlite::read_json(file.path(paths[1], "cases.json"))
figures <- list(clubSandwich = as.character(packageVersion("clubSandwich")), cases = lapply(cases, one_case))
jsonlite::write_json(figures, paths[2], digits = I(15), auto_unbox = TRUE, pretty = TRUE)
