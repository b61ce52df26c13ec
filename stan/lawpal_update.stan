// What an observation does to the `moments` filter.
//
// An observation depends on the state through one number, the signal, which has a mean and a variance V. Each way to
// observe has a step that takes (y, that mean, V, its own arguments) and returns [log probability of y, shift, shrink].
// For any x and z in the state, with c the covariance with the signal, y moves the mean of x by c_x * shift, and lowers
// cov(x, z) by c_x * c_z * shrink.

/** A step's result, from the signal's mean and variance before y and given y. The state follows by regression. */
vector lawpal_inner_regression(real log_p, real signal, real V, real mean_given, real variance_given) {
  return [log_p, (mean_given - signal) / V, (1 - variance_given / V) / V]';
}

/**
 * x + change, smoothed near zero so that it stays positive. A change of -x gives x / 200.
 *
 * The smoothing must be slight. The covariance is corrected as if the whole change were made, so the filter becomes
 * sure of any people that the smoothing leaves behind. With many, it could never conclude that an outbreak is over.
 */
vector lawpal_move(vector x, vector change) {
  vector[rows(x)] moved = x + change;
  vector[rows(x)] kept = fmax(moved, 0.0);
  vector[rows(x)] cushion = square(0.01 * fmin(change, 0.0));
  // (moved + sqrt(moved^2 + cushion)) / 2, written so that nothing cancels and an empty state stays empty.
  return kept + 0.5 * cushion ./ (sqrt(square(moved) + cushion + 1e-60) + 2 * kept - moved);
}
