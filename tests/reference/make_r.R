# Writes r.json: data, and what R's survival and glmnet make of it. Run in this folder: Rscript make_r.R
library(survival)
library(glmnet)
library(jsonlite)
set.seed(1)
n <- 120
X <- round(cbind(rnorm(n), rnorm(n, 5, 2), rbinom(n, 1, 0.4), matrix(rnorm(n * 9), n)), 3)
risk <- exp(0.8 * X[, 1] - 0.3 * (X[, 2] - 5) + X[, 3])
d <- data.frame(
  time = ceiling(8 * rexp(n, risk)^0.7), event = rbinom(n, 1, 0.7), stratum = sample(c("a", "b", "c"), n, TRUE),
  weight = round(runif(n, 0.3, 2.5), 2), offset = round(rnorm(n, 0, 0.3), 3), a = X[, 1], b = X[, 2], c = X[, 3]
)
d$start <- floor(d$time * runif(n) * rbinom(n, 1, 0.6))
beta <- c(0.5, -0.2, 0.7)
times <- c(0.5, 1, 2.5, 4, 7, 12)
new <- data.frame(a = 0.3, b = 6, c = 1)
exact <- coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100)

cox <- list()
for (ties in c("efron", "breslow")) for (strata in 0:1) for (weights in 0:1) for (start in 0:1) {
  left <- if (start) "Surv(start, time, event)" else "Surv(time, event)"
  formula <- function(right) as.formula(paste(left, "~", right, if (strata) "+ strata(stratum)"))
  d$w <- if (weights) d$weight else 1
  d$score <- round(as.vector(X[, 1:3] %*% beta), 1)
  fixed <- coxph(formula("a + b + c"), d, weights = w, ties = ties, init = beta, iter.max = 0, robust = FALSE)
  fit <- coxph(formula("a + b + c"), d, weights = w, ties = ties, control = exact, robust = FALSE)
  shifted <- coxph(formula("a + b + c + offset(offset)"), d, weights = w, ties = ties, control = exact)
  curve <- function(row) survfit(fit, if (strata) cbind(row, stratum = "b") else row, se.fit = FALSE)
  cox[[length(cox) + 1]] <- list(
    ties = ties, strata = strata, weights = weights, start = start, loglik = fixed$loglik[1],
    coef = unname(coef(fit)), se = sqrt(diag(fit$var)), coef_with_offset = unname(coef(shifted)),
    survival = as.vector(summary(curve(new), times, extend = TRUE)$surv),
    baseline = -log(as.vector(summary(curve(0 * new), times, extend = TRUE)$surv)),
    median = unname(quantile(curve(new), 0.5, conf.int = FALSE))[1],
    concordance = concordance(formula("score"), d, weights = w, reverse = TRUE)$concordance
  )
}

history <- data.frame(start = c(0, 2, 5), time = c(2, 5, 12), event = 0, a = c(0, 1, -1), b = 5, c = c(0, 0, 1), id = 1)
fit <- coxph(Surv(start, time, event) ~ a + b + c, d, control = exact)
along <- summary(survfit(fit, history, id = id, se.fit = FALSE), times, extend = TRUE)$surv

# glmnet has Breslow ties only, and rescales the factors to sum to p, as these do. Start-stop rows are left out:
# on these, glmnet 4.1-6 differs from coxph by 0.07 even at lambda = 0.
nets <- list()
for (alpha in c(1, 0.5)) for (standardize in c(TRUE, FALSE)) for (full in 0:1) {
  y <- if (full) stratifySurv(Surv(d$time, d$event), d$stratum) else Surv(d$time, d$event)
  factor <- if (full) c(0, 2, rep(1, 10)) else rep(1, 12)
  glmnet.control(epsnr = 1e-14, mxitnr = 1000)
  fit <- glmnet(X, y, "cox", weights = if (full) d$weight, alpha = alpha, lambda = c(0.2, 0.1, 0.04),
                standardize = standardize, penalty.factor = factor, thresh = 1e-20, maxit = 1e7)
  nets[[length(nets) + 1]] <- list(alpha = alpha, standardize = standardize, full = full, factor = factor,
                                   lams = fit$lambda, coefs = t(unname(as.matrix(fit$beta))))
}

versions <- list(survival = format(packageVersion("survival")), glmnet = format(packageVersion("glmnet")))
data <- as.list(d[c("time", "event", "start", "stratum", "weight", "offset", "score")])
write_json(list(versions = versions, X = X, data = data, beta = beta, times = times, new = unlist(new, use.names = FALSE),
                cox = cox, history = as.list(history), along = as.vector(along), glmnet = nets),
           "r.json", auto_unbox = TRUE, digits = NA)
