# Writes histories.json: tmerge, landmarks and survSplit on survival's pbcseq (Mayo Clinic). Run in this folder.
suppressMessages({library(survival); library(jsonlite)})
visits <- transform(pbcseq, bili = log(bili), protime = log(protime))
first <- transform(visits[!duplicated(visits$id), ], dead = status == 2)
rows <- tmerge(first[c("id", "age")], first, id, death = event(futime, dead))
rows <- tmerge(rows, visits, id, bili = tdc(day, bili), albumin = tdc(day, albumin), protime = tdc(day, protime),
               edema = tdc(day, edema))
stacked <- do.call(rbind, lapply(0:16 * 182.5, function(s) {
  now <- rows[rows$tstart <= s & s < rows$tstop, ]
  end <- first[match(now$id, first$id), ]
  transform(now, tstart = s, tstop = pmin(end$futime, s + 730), death = end$dead & end$futime <= s + 730)
}))
model <- Surv(tstart, tstop, death) ~ age + bili + albumin + protime + edema
values <- function(fit) list(n = fit$n, coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))))
cut <- survSplit(Surv(futime, dead) ~ age + bili, first, cut = c(1000, 2500), episode = "period")
periods <- coxph(Surv(tstart, futime, dead) ~ age + bili + I(age * (period > 1)) + I(bili * (period > 1)) +
                   I(age * (period > 2)) + I(bili * (period > 2)), cut)
write_json(list(rows = values(coxph(model, rows)), stacked = values(coxph(model, stacked, cluster = id)),
                periods = values(periods)), "histories.json", digits = 10)
