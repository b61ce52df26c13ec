// Functions for a filter that keeps one small covariance for each stratum. Where a sum or a transfer couples the
// strata, they are taken to be independent before it, and the covariance that it makes between them is dropped.

/**
 * Each stratum's covariance, after some states have been replaced by weighted sums over the strata.
 *
 * State mixed[m] of stratum k becomes the sum over j of weights[m, k, j] times that state in stratum j.
 */
array[] matrix lawpal_inner_mix(array[] matrix covariance, array[] int mixed, array[] matrix weights) {
  int n_strata = size(covariance);
  int n = rows(covariance[1]);
  matrix[n * n, n_strata] entries;
  matrix[n, n_strata] kept = rep_matrix(1, n, n_strata);  // how much of each state is the stratum's own
  array[n_strata] matrix[n, n] next;
  for (k in 1:n_strata) {
    entries[:, k] = to_vector(covariance[k]);
  }
  for (a in 1:size(mixed)) {
    kept[mixed[a]] = diagonal(weights[a])';
  }
  matrix[n * n, n_strata] mixed_entries;
  for (a in 1:n) {
    mixed_entries[((a - 1) * n + 1):(a * n)] = diag_post_multiply(entries[((a - 1) * n + 1):(a * n)] .* kept, kept[a]);
  }
  for (a in 1:size(mixed)) {
    for (b in 1:size(mixed)) {
      int pair = (mixed[a] - 1) * n + mixed[b];
      mixed_entries[pair] = ((weights[a] .* weights[b]) * entries[pair]')';
    }
  }
  for (k in 1:n_strata) {
    next[k] = to_matrix(mixed_entries[:, k], n, n);
  }
  return next;
}

/**
 * Each stratum's covariance, with further rows and columns for its sums over strata.
 *
 * @param term_jacobian for each stratum, the derivatives of the sums' terms by its states: (sum, state)
 * @param weights       for each sum, the weight in stratum k of the term in stratum j, at [k, j]
 */
array[] matrix lawpal_covariance_with_sums(array[] matrix covariance, array[] matrix term_jacobian,
                                           array[] matrix weights) {
  int n = rows(covariance[1]);
  int n_sums = size(weights);
  array[size(covariance)] matrix[n + n_sums, n + n_sums] with_terms;
  array[n_sums] int sums;
  for (m in 1:n_sums) {
    sums[m] = n + m;
  }
  for (k in 1:size(covariance)) {
    matrix[n + n_sums, n] J = append_row(diag_matrix(rep_vector(1, n)), term_jacobian[k]);
    with_terms[k] = J * covariance[k] * J';
  }
  return lawpal_inner_mix(with_terms, sums, weights);
}

/**
 * One stratum's covariance after a step, as lawpal_predict_covariance gives it, for moves that depend on sums.
 *
 * @param with_sums     that stratum's result of lawpal_covariance_with_sums
 * @param move_jacobian the derivative of each expected move by each state, and then by each sum
 */
matrix lawpal_predict_with_sums(matrix with_sums, matrix change, matrix move_jacobian, matrix noise) {
  int n = rows(change);
  matrix[rows(with_sums), cols(change)] padded = append_row(change, rep_matrix(0, rows(with_sums) - n, cols(change)));
  return block(lawpal_predict_covariance(with_sums, padded, move_jacobian, noise), 1, 1, n, n);
}

/**
 * The covariances after all the transfers, which are made at once.
 *
 * Each person in state source[m] of stratum j goes to state arrival[m] of stratum k with probability[m, k, j].
 *
 * @param state the means before the transfers: (state, stratum)
 */
array[] matrix lawpal_transfer_within_strata(array[] matrix covariance, matrix state, array[] int source,
                                             array[] int arrival, array[] matrix probability) {
  int n = rows(state);
  array[size(covariance)] matrix[n, n] next = lawpal_inner_mix(covariance, source, probability);
  matrix[n, n] J = diag_matrix(rep_vector(1, n));
  matrix[n, cols(state)] splitting = rep_matrix(0, n, cols(state));
  for (m in 1:size(source)) {
    splitting[source[m]] = ((probability[m] .* (1 - probability[m])) * state[source[m]]')';
    J[source[m], source[m]] = 0;
    J[arrival[m], source[m]] = 1;
  }
  for (k in 1:size(covariance)) {
    next[k] = J * (next[k] + diag_matrix(splitting[:, k])) * J';
  }
  return next;
}
