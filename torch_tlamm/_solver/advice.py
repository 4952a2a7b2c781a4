"""For each reason for which a stage or a path ends early: the cause, and the remedy."""

ADVICE = {
    "diverged": "the likelihood keeps rising as coefficients grow at no further penalty, so there is no finite answer. "
    "Raise lam or gamma, set l1_ratio below 1, or drop or penalise a column that separates the events.",
    "max_iter": "it did not reach tol. Raise max_iter, loosen tol, or pass X as float64.",
    "saturated": "the model before it already explains almost all of the deviance. Use larger lams.",
    "max_features": "it selects more than max_features. Raise that, or use larger lams.",
}
