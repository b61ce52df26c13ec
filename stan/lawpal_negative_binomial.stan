// Poisson and negative binomial counts, with the mean reporting * events, for the `moments` filter.
//
// The events have mean Lambda and variance V, and are taken to be gamma, with the shape a and the scale theta. Adding
// 1e-30 to the mean keeps a count possible after years of none, and adding 1e-6 to theta keeps the shape finite where V
// is zero. Each step returns [log probability of y, shift, shrink], which lawpal_update.stan explains.

/** The nodes of the 12-point Gauss-Hermite rule for the weight exp(-z^2 / 2). */
vector lawpal_inner_hermite_nodes() {
  return [
    -5.500901704467748, -4.2718258479322815, -3.2237098287700974, -2.259464451000799,
    -1.3403751971516167, -0.44440300194413895, 0.44440300194413895, 1.3403751971516167,
    2.259464451000799, 3.2237098287700974, 4.2718258479322815, 5.500901704467748]';
}

/** The weights that go with lawpal_inner_hermite_nodes, each times exp(z^2 / 2). */
vector lawpal_inner_hermite_weights() {
  return [
    1.3996458150656548, 1.1124825279476334, 0.9973322062176205, 0.937146681233777,
    0.9045610211048348, 0.8899757308415206, 0.8899757308415206, 0.9045610211048348,
    0.937146681233777, 0.9973322062176205, 1.1124825279476334, 1.3996458150656548]';
}

/** The step for one Poisson count. The gamma is conjugate to it, so no quadrature is needed. */
vector lawpal_poisson_step(int y, real Lambda, real V, real reporting) {
  real events = fmax(Lambda, 0.0) + 1e-30;
  real theta = fmax(V, 0.0) / events + 1e-6;
  real a = events / theta;
  real c = reporting * theta;
  real log_p = lawpal_inner_log_coefficient(y, a, c) - (a + y) * log1p(c);
  real scale = theta / (1 + c);
  return lawpal_inner_regression(log_p, events, events * theta, (a + y) * scale, (a + y) * square(scale));
}

/** The step for one negative binomial count: a Poisson count whose mean has a further factor xi ~ gamma(size, size). */
vector lawpal_negative_binomial_step(int y, real Lambda, real V, real reporting, real size) {
  real k = fmin(size, 1e14);  // Beyond that counts are Poisson, and the nodes could not be told apart.
  real events = fmax(Lambda, 0.0) + 1e-30;
  real theta = fmax(V, 0.0) / events + 1e-6;
  real a = events / theta;
  real c = reporting * theta;

  // The integral is over u = log(xi). Its mode is the root of a quadratic, written so that nothing cancels.
  real b = k + (a - k) * c;
  real b_minus = fmax(-b, 0.0);
  real mode = b_minus / (k * c + 1e-100) + 2 * (k + y) / (sqrt(square(b) + 4 * (k + y) * (k * c)) + (b + 2 * b_minus));
  real width = 1 / sqrt(k * mode + (a + y) * (c * mode) / square(1 + c * mode));

  // The log of a gamma has a long left tail and a short right one, so the nodes z are mapped to u with the same skew.
  vector[12] z = width * lawpal_inner_hermite_nodes();
  vector[12] hyperbola = sqrt(square(z) + 4);
  vector[12] fall = 0.25 * square(hyperbola - z);
  vector[12] u = log((0.5 * mode) * (hyperbola + z)) + 0.5 * (1 - fall);
  vector[12] excess = expm1(u);
  vector[12] xi = exp(u);  // 1 + excess would round to zero where a count is far below its mean.
  vector[12] log_integrand = y * u + k * (u - excess) - (a + y) * log1p(c * xi);
  real peak = max(log_integrand);
  vector[12] weight = (lawpal_inner_hermite_weights() .* (1 + fall) ./ hyperbola) .* exp(log_integrand - peak);
  real total = sum(weight);
  real log_p = peak + log(total * width) + lawpal_inner_log_gamma_at_one(k) + lawpal_inner_log_coefficient(y, a, c);

  // Given xi and y, the events are gamma with the shape a + y.
  vector[12] scale = theta ./ (1 + c * xi);
  real mean_scale = dot_product(weight, scale) / total;
  real variance_scale = dot_product(weight, square(scale - mean_scale)) / total;
  real variance_given = (a + y) * (square(mean_scale) + (a + y + 1) * variance_scale);
  return lawpal_inner_regression(log_p, events, events * theta, (a + y) * mean_scale, variance_given);
}
