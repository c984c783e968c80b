# Rscript tests/results/emmeans.R FOLDER FILE: emmeans' figures for test_contrasts.py, which says how to run this.
suppressMessages(library(emmeans))
paths <- commandArgs(trailingOnly = TRUE)
emm_options(rg.limit = 1e6)
both <- function(grid) {
  found <- as.data.frame(summary(grid))
  list(estimate = found[[attr(summary(grid), "estName")]], std_error = found$SE)
}
exact <- glm.control(epsilon = 1e-14, maxit = 100)

wages <- read.csv(file.path(paths[1], "wages.csv"), stringsAsFactors = TRUE)
linear <- lm(log(wage) ~ occupation + gender * education + poly(age, 2), wages)
at_education <- list(education = c(8, 12, 16))
gaps <- contrast(emmeans(linear, ~ gender | education, at = at_education), "revpairwise")

# A grid of the table's own rows, averaged on the response's scale, gives average predictions.
visits <- read.csv(file.path(paths[1], "visits.csv"), stringsAsFactors = TRUE)
counts <- glm(visits ~ health * gender + chronic + cut(age, c(6, 7, 8, 11)), poisson, visits, control = exact)
averaged <- function(fit, rows, settings) {
  x <- lapply(settings, function(setting) model.matrix(terms(fit), transform_rows(rows, setting), xlev = fit$xlevels))
  grid <- emmobj(coef(fit), vcov(fit), list(row = seq_len(nrow(rows)), setting = seq_along(settings)),
                 linfct = do.call(rbind, x), df = Inf, tran = family(fit)$link)
  emmeans(regrid(grid), ~ setting)
}
transform_rows <- function(rows, setting) replace(rows, names(setting), setting)
some <- visits[seq(1, nrow(visits), by = 20), ]
by_health <- averaged(counts, some, lapply(levels(visits$health), function(level) list(health = level)))
any_visit <- glm(I(visits > 0) ~ insurance * school + scale(income), binomial, visits, control = exact)
by_school <- averaged(any_visit, some, lapply(c(4, 12), function(years) list(school = years)))

figures <- list(
  emmeans = as.character(packageVersion("emmeans")),
  occupations = both(pairs(emmeans(linear, ~ occupation))),
  gaps = both(gaps),
  health_means = both(by_health),
  health_changes = both(contrast(by_health, "trt.vs.ctrl")),
  school_means = both(by_school),
  counts = coef(counts),
  any_visit = coef(any_visit),
  anova = drop1(lm(log(wage) ~ occupation + sector + poly(age, 2) + union, wages), test = "F")[-1, "F value"]
)
jsonlite::write_json(figures, paths[2], digits = I(15), auto_unbox = TRUE, pretty = TRUE)
