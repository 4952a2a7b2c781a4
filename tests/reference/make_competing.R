# Writes competing.json: R's values for competing events and curves. Run in this folder: Rscript make_competing.R
# The cohort is every fourth patient of survival's mgus2 (Kyle and others, Mayo Clinic), with times in whole months.
suppressMessages({library(survival); library(riskRegression); library(prodlim); library(jsonlite)})
d <- with(mgus2, data.frame(age, male = 1 * (sex == "M"), spike = mspike, time = ifelse(pstat == 1, ptime, futime),
                            status = ifelse(pstat == 1, 1, 2 * death)))
d <- na.omit(d)[seq(1, 1372, 4), ]
d$id <- seq_len(nrow(d))
d$stratum <- c("u", "v")[1 + d$id %% 2]
d$weight <- 0.5 + (d$id %% 7) / 4
d$start <- floor(d$time * (d$id %% 3) / 4)
d$state <- factor(d$status, 0:2, c("censored", "progression", "death"))
exact <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)
new <- data.frame(age = c(55, 80), male = c(0, 1), spike = c(2.1, 0.6), stratum = c("u", "v"))
times <- c(0.5, 24, 60, 150, 240)
curves <- function(fit, name) t(sapply(1:2, function(i) summary(survfit(fit, new[i, ]), times, extend = TRUE)[[name]]))
terms <- function(strata, ...) paste(..., "~ age + male + spike", if (strata) "+ strata(stratum)")

fine_gray <- cox <- list()
for (ties in c("efron", "breslow")) for (strata in 0:1) for (weights in 0:1) for (start in 0:1) {
  d$w <- if (weights) d$weight else 1
  design <- list(ties = ties, strata = strata, weights = weights, start = start)
  ends <- if (start) "Surv(start, time," else "Surv(time,"
  rows <- finegray(as.formula(paste(terms(strata, ends, "state)"), "+ id + w")), d, id = id, etype = "progression")
  rows$stratum <- d$stratum[rows$id]
  fit <- coxph(as.formula(terms(strata, "Surv(fgstart, fgstop, fgstatus)")), rows, weights = fgwt * w, cluster = id,
               ties = ties, control = exact, model = TRUE)
  fine_gray[[length(fine_gray) + 1]] <- c(design, list(coef = unname(coef(fit)), se = unname(sqrt(diag(fit$var))),
    incidence = 1 - curves(fit, "surv"), lower = 1 - curves(fit, "upper"), upper = 1 - curves(fit, "lower")))
  fit <- coxph(as.formula(terms(strata, ends, "status > 0)")), d, weights = w, ties = ties, control = exact, model = TRUE)
  cox[[length(cox) + 1]] <- c(design, list(lower = curves(fit, "lower"), upper = curves(fit, "upper"),
    mean = sapply(1:2, function(i) summary(survfit(fit, new[i, ]), rmean = 100)$table[["rmean"]])))
}

multi <- coxph(Surv(time, state) ~ age + male + spike, d, id = id, ties = "breslow", control = exact)
states <- survfit(multi, new[, 1:3])
at <- function(curve) aperm(curve$pstate[findInterval(times[-1], curve$time), , ], c(3, 2, 1))
observed <- summary(survfit(Surv(time, state) ~ 1, d), times[-1])
# With this divisor two scores are equal only for equal ages and spikes, so that round-off decides no pair.
risk <- 1 - exp(-outer(exp(d$spike - d$age / 47.3), times[-1] / 900))
scores <- Score(list(risk), Hist(time, status) ~ 1, d, times = times[-1], cause = 1, null.model = FALSE, se.fit = FALSE)
wolbers <- concordance(Surv(ifelse(status == 2, 1e6, time), status == 1) ~ risk[, 1], d, reverse = TRUE)
write_json(list(version = format(packageVersion("survival")), data = as.list(d)[1:9], new = as.list(new), times = times,
                fine_gray = fine_gray, cox = cox, states = at(states),
                aalen_johansen = observed$pstate[, 2], aalen_johansen_se = observed$std.err[, 2],
                auc = scores$AUC$score$AUC, brier = scores$Brier$score$Brier, wolbers = wolbers$concordance),
           "competing.json", auto_unbox = TRUE, digits = 12)
