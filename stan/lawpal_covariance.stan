// The covariance of the state, for the `moments` filter.

/**
 * The covariance of multinomial counts, which fall into groups that are independent of each other.
 *
 * @param expected the expected counts
 * @param chance   the chance that one person is in each count
 * @param competes 1 for two counts of the same group, else 0; a count with a row of zeros is Poisson
 */
matrix lawpal_multinomial_covariance(vector expected, vector chance, matrix competes) {
  return diag_matrix(expected) - competes .* (expected * chance');
}

/**
 * The covariance after one step of the linear noise approximation.
 *
 * @param change what one person's move adds to each state: (state, move)
 * @param slope  the derivative of each expected move by each state: (move, state)
 * @param noise  the covariance of the moves, given the state
 */
matrix lawpal_predict_covariance(matrix covariance, matrix change, matrix slope, matrix noise) {
  matrix[cols(slope), cols(slope)] J = add_diag(change * slope, 1.0);
  matrix[cols(slope), cols(slope)] next = J * covariance * J' + change * noise * change';
  // Rounding leaves the result slightly asymmetric. No observation corrects that error, so it would grow with the
  // epidemic until it was larger than the covariance itself.
  return 0.5 * (next + next');
}
