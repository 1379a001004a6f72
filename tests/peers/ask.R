# Asks R about the tables in this folder, and prints its answers as lines of "name: numbers". Run by ask.py.
suppressMessages({ library(conquer); library(quantreg) })
d <- read.csv("data.csv"); x <- as.matrix(d[, 4:9]); y <- d$y; n <- length(y)
say <- function(name, values) cat(name, ": ", paste(format(as.numeric(values), digits = 17), collapse = " "), "\n", sep = "")
kernels <- c(gaussian = "Gaussian", logistic = "logistic", uniform = "uniform", epanechnikov = "parabolic", triangular = "triangular")
penalties <- c(lasso = "lasso", elastic_net = "elastic", group = "group", sparse_group = "sparse-group")
for (k in names(kernels)) {
  say(paste("conquer", k, "none"), conquer(x, y, 0.3, kernels[k], h = 0.6, tol = 1e-11, iteMax = 1e6)$coeff)
  for (p in names(penalties)) {
    # conquer's default weights count the intercept into the first group, so they are given.
    fit <- conquer.reg(x, y, 0.04, 0.3, kernels[k], h = 0.6, penalty = penalties[p], group = c(1, 1, 2, 2, 3, 3),
                       weights = rep(sqrt(2), 3), epsilon = 1e-11, iteMax = 1e5)
    say(paste("conquer", k, p), fit$coeff)
  }
}
for (tau in c(0.3, 0.5, 0.9)) {
  fit <- rq(y ~ x, tau)
  say(paste("rq", tau), coef(fit))
  say(paste("rq ker", tau), summary(fit, se = "ker")$coefficients[, 2])
}
fits <- lapply(c(0.3, 0.5, 0.9), function(tau) rq(y ~ x0 + x1 + x2, tau, d))
for (se in c("ker", "nid")) {
  tables <- rbind(do.call(anova, c(fits, se = se, joint = FALSE))$table, do.call(anova, c(fits, se = se))$table)
  say(paste("anova", se), unlist(tables[c("ndf", "Tn", "pvalue")]))
}
say("rq weighted", coef(rq(y ~ x, 0.3, weights = 0.2 + d$u)))
# rq.fit.lasso charges lambda / 2 for each unit, on a loss that is a sum.
say("rq lasso", rq.fit.lasso(cbind(1, x), y, 0.3, lambda = c(0, rep(2 * 0.04 * n, 6)), eps = 1e-10)$coefficients)
say("rq local", sapply(1:n, function(t) {
  du <- d$u - d$u[t]; dv <- d$v - d$v[t]; w <- pmax(1 - (du^2 + dv^2) / 0.6^2, 0); z <- cbind(1, x[, 1:2])
  coef(rq(y ~ z + I(z * du) + I(z * dv) - 1, 0.3, weights = w, subset = w > 0))[1:3]
}))
g <- read.csv("counts.csv")
for (name in c("poisson", "binomial", "trials")) {
  formula <- list(poisson = count ~ x0 + x1 + offset(log(size)), binomial = yes ~ x0 + x1, trials = cbind(wins, size - wins) ~ x0 + x1)[[name]]
  family <- if (name == "poisson") "poisson" else "binomial"
  exact <- list(epsilon = 1e-14, maxit = 100)
  fit <- glm(formula, family, g, control = exact)
  say(paste("glm", name), c(coef(summary(fit))[, 1:2], deviance(fit), 1 - deviance(fit) / fit$null.deviance))
  say(paste("quasi", name), coef(summary(glm(formula, paste0("quasi", family), g, control = exact)))[, 2])
}
say("glm without intercept", coef(glm(count ~ factor(group %% 3) + x0 - 1, poisson, g, control = exact)))
fit <- lme4::lmer(level ~ x0 + (1 | group), g)
say("lmer", c(coef(summary(fit))[, 1:2], sqrt(lme4::VarCorr(fit)$group[1]), lme4::ranef(fit)$group[, 1]))
t <- read.csv("terms.csv", stringsAsFactors = TRUE)
fit <- lme4::lmer(sloped ~ x + (1 | group) + (0 + I(x - mean(x)) | group), t)
say("lmer slopes", c(coef(summary(fit))[, 1:2], sqrt(unlist(lme4::VarCorr(fit))), unlist(lme4::ranef(fit)$group)))
smooth <- list(
  pair = paired ~ s(a, b, k = 49),
  groups = grouped ~ kind + s(a, by = kind, bs = "bs", k = 10, id = 1),
  effect = scaled ~ s(a, by = x, bs = "bs", k = 20),
  jump = stepped ~ I(a >= 0.4) + s(a, bs = "bs", k = 20)
)
for (name in names(smooth)) say(paste("gam", name), fitted(mgcv::gam(smooth[[name]], data = t, method = "REML"))[1:60])
for (name in c("plain", "cyclic")) {
  basis <- if (name == "plain") "cr" else "cc"
  fit <- mgcv::gam(count ~ x0 + x1 + s(u, bs = basis, k = 20) + offset(log(size)), quasipoisson, g, knots = if (basis == "cc") list(u = 0:1), method = "REML")
  say(paste("gam", name), predict(fit, type = "terms")[, "s(u)"])
}
a <- read.csv("amounts.csv"); exact <- glm.control(epsilon = 1e-13, maxit = 200)
fit <- MASS::glm.nb(many ~ x0 + x1 + offset(log(size)), a, control = exact)
say("family negative_binomial", c(coef(summary(fit))[, 1:2], deviance(fit), fit$theta))
fit <- glm(cost ~ x0 + x1, Gamma("log"), a, control = exact)
say("family gamma", c(coef(summary(fit))[, 1:2], deviance(fit), summary(fit)$dispersion))
suppressMessages(library(mgcv))
fit <- gam(catch ~ x0 + x1, tw(), a, method = "ML", control = list(newton = list(conv.tol = 1e-10)))
say("family tweedie", c(summary(fit)$p.table[, 1:2], deviance(fit), fit$reml.scale, fit$family$getTheta(TRUE)))
say("tweedie density", ldTweedie(c(0, 0.01, 1, 30, 900), c(2, 2, 2, 25, 1000), p = 1.3, phi = 0.2)[, 1])
