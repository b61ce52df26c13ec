// The observation model: a reporting probability q ~ normal(mu, sigma) T[0, 1], and a count thinned by it.

/**
 * sigma, but at least a millionth of mu.
 *
 * A smaller sigma would give the same likelihood in exact arithmetic, but rounding would spoil the integral.
 */
real lawpal_inner_spread(real mu, real sigma) {
  return fmax(sigma, 1e-6 * mu);
}

/** The integral of exp(-(q - mu)^2 / (2 sigma^2)) over [0, 1], for mu in [0, 1]. */
real lawpal_inner_normalizer(real mu, real sigma) {
  real scale = sqrt2() * sigma;
  return 0.5 * sqrt(pi()) * scale * (erf((1 - mu) / scale) + erf(mu / scale));
}

/** A draw of one period's reporting probability. */
real lawpal_reporting_rng(real mu, real sigma) {
  real q = mu + sigma * inv_Phi(uniform_rng(Phi(-mu / sigma), Phi((1 - mu) / sigma)));
  return fmin(fmax(q, 0), 1);
}

/** A draw of the reports of a known number of events, as in the stochastic model. */
int lawpal_reports_rng(int events, real mu, real sigma) {
  return binomial_rng(events, lawpal_reporting_rng(mu, sigma));
}

/** A count drawn from lawpal_lpmf: the reports of a Poisson(Lambda) number of events. */
int lawpal_rng(real Lambda, real mu, real sigma) {
  return poisson_rng(lawpal_reporting_rng(mu, sigma) * Lambda);
}
