# Time lme4 on the responses y1, y2, ... of a CSV file, and print the result as JSON.
suppressMessages(library(lme4))
survey <- read.csv(commandArgs(trailingOnly = TRUE)[1])
survey$psu <- factor(paste(survey$area, survey$cluster))
survey$area <- factor(survey$area)
responses <- grep("^y[0-9]+$", names(survey), value = TRUE)
# Without the derivatives for its convergence check, lmer is at its fastest.
control <- lmerControl(calc.derivs = FALSE, check.conv.singular = "ignore")
fit <- function(name) {
  survey$l <- survey[[name]]
  lmer(l ~ x1 + x2 + (1 | area) + (1 | psu), survey, control = control)
}
first <- fit("y1")
each <- function(run) min(replicate(3, system.time(for (name in responses) run(name))[["elapsed"]])) / length(responses)
variances <- c(VarCorr(first)$area, VarCorr(first)$psu, sigma(first)^2)
cat(sprintf(
  '{"version": "%s", "lmer": %g, "refit": %g, "variances": [%s]}\n', packageVersion("lme4"),
  each(fit), each(function(name) refit(first, survey[[name]])), toString(variances)
))
