// Densities and distribution functions. A density is made of Stan's own, in their `_lupdf` form, so
// it drops its constants where Stan would.

real discrete_range_cdf(int y, int low, int high) {
  check(low <= high, "the lower bound ", low, " is above the upper bound ", high);
  return fmin(1, fmax(0, (y + 1.0 - low) / (high + 1.0 - low)));
}

real discrete_range_lcdf(int y, int low, int high) {
  return log(discrete_range_cdf(y | low, high));
}

real discrete_range_lccdf(int y, int low, int high) {
  check(low <= high, "the lower bound ", low, " is above the upper bound ", high);
  return log(fmin(1, fmax(0, (high - 1.0 * y) / (high + 1.0 - low))));
}

// Row i of y has the covariance L L' / w[i].
array[] vector unweighted_rows(matrix y, matrix L, vector w) {
  check_match(rows(y), rows(w), "the rows of y and the number of scales");
  check_match(cols(y), rows(L), "the columns of y and the rows of the kernel");
  check_positive(w, "the vector of scales");
  array[rows(y)] vector[cols(y)] scaled;
  for (i in 1:rows(y)) {
    scaled[i] = sqrt(w[i]) * y[i]';
  }
  return scaled;
}

// The exponential density at 0 is the sum of log(w), which is dropped if w is data.
real multi_gp_cholesky_lpdf(matrix y, matrix L, vector w) {
  return multi_normal_cholesky_lupdf(unweighted_rows(y, L, w) | rep_vector(0, cols(y)), L)
         + 0.5 * cols(y) * exponential_lupdf(0 | w);
}

real multi_gp_lpdf(matrix y, matrix Sigma, vector w) {
  return multi_normal_lupdf(unweighted_rows(y, Sigma, w) | rep_vector(0, cols(y)), Sigma)
         + 0.5 * cols(y) * exponential_lupdf(0 | w);
}

// Regressions in which all the outcomes share one row of predictors.

// for INTERCEPT in real vector
real bernoulli_logit_glm_lpmf(array[] int y, row_vector x, INTERCEPT alpha, vector beta) {
  return bernoulli_logit_glm_lupmf(y | rep_matrix(x, size(y)), alpha, beta);
}

// for INTERCEPT in real vector
real binomial_logit_glm_lpmf(array[] int y, array[] int trials, row_vector x, INTERCEPT alpha,
                             vector beta) {
  return binomial_logit_glm_lupmf(y | trials, rep_matrix(x, size(y)), alpha, beta);
}

// for INTERCEPT in real vector
real poisson_log_glm_lpmf(array[] int y, row_vector x, INTERCEPT alpha, vector beta) {
  return poisson_log_glm_lupmf(y | rep_matrix(x, size(y)), alpha, beta);
}

// for INTERCEPT in real vector
real neg_binomial_2_log_glm_lpmf(array[] int y, row_vector x, INTERCEPT alpha, vector beta,
                                 real phi) {
  return neg_binomial_2_log_glm_lupmf(y | rep_matrix(x, size(y)), alpha, beta, phi);
}

real categorical_logit_glm_lpmf(array[] int y, row_vector x, vector alpha, matrix beta) {
  return categorical_logit_glm_lupmf(y | rep_matrix(x, size(y)), alpha, beta);
}

real ordered_logistic_glm_lpmf(array[] int y, row_vector x, vector beta, vector cuts) {
  return ordered_logistic_glm_lupmf(y | rep_matrix(x, size(y)), beta, cuts);
}
