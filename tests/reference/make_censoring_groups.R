# Writes censoring_groups.json: cmprsk's Fine-Gray fit with censoring estimated within arms. Run in this folder.
suppressMessages({library(cmprsk); library(jsonlite)})
set.seed(1)
arm <- rep(0:1, 150)
x <- round(rnorm(300), 3)
waits <- cbind(rexp(300, ifelse(arm == 1, 1.5, 0.1)), rexp(300, 0.6 * exp(0.5 * x)), rexp(300, 1.2))
d <- data.frame(arm, x, time = round(apply(waits, 1, min), 7), status = max.col(-waits, "first") - 1)
coef <- function(...) unname(crr(d$time, d$status, d[c("arm", "x")], gtol = 1e-12, ...)$coef)
write_json(list(data = as.list(d), within = coef(cengroup = arm), pooled = coef()), "censoring_groups.json", digits = 10)
