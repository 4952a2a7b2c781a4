# Writes diagnostics.json: what R's survival makes of the data of r.json. Run in this folder: Rscript make_diagnostics.R
library(survival)
library(jsonlite)
r <- read_json("r.json", simplifyVector = TRUE)
d <- data.frame(r$data, a = r$X[, 1], b = r$X[, 2], c = r$X[, 3], site = seq_len(nrow(r$X)) %% 17)
exact <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)
cases <- list()
for (ties in c("efron", "breslow")) for (strata in 0:1) for (weights in 0:1) for (start in 0:1) {
  formula <- as.formula(paste(if (start) "Surv(start, time, event)" else "Surv(time, event)", "~ a + b + c",
                              if (strata) "+ strata(stratum)"))
  d$w <- if (weights) d$weight else 1
  fit <- coxph(formula, d, weights = w, ties = ties, control = exact, robust = FALSE)
  case <- list(ties = ties, strata = strata, weights = weights, start = start, zph = unname(cox.zph(fit)$table),
               robust = coxph(formula, d, weights = w, ties = ties, control = exact, cluster = seq_len(nrow(d)))$var,
               clustered = coxph(formula, d, weights = w, ties = ties, control = exact, cluster = site)$var)
  for (type in c("martingale", "deviance", "score", "schoenfeld")) case[[type]] <- unname(residuals(fit, type))
  cases[[length(cases) + 1]] <- case
}
blurred <- c(0.1 + 0.2, 0.3, 1, 1 + 1e-9, 1 + 1e-6, 7.3 - 7)
write_json(list(version = format(packageVersion("survival")), cases = cases,
                timefix = match(aeqSurv(Surv(blurred, rep(1, 6)))[, 1], aeqSurv(Surv(blurred, rep(1, 6)))[, 1])),
           "diagnostics.json", auto_unbox = TRUE, digits = 12)
