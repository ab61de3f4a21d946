// A regression for overdispersed counts, whose likelihood is summed in slices.
functions {
  real slice_lpmf(array[] int y, int start, int end, matrix X, real intercept, vector beta,
                  real phi) {
    return neg_binomial_2_log_lupmf(y | intercept + X[start : end] * beta, phi);
  }
}
data {
  int<lower=1> N;
  int<lower=1> K;
  matrix[N, K] X;
  array[N] int<lower=0> y;
}
parameters {
  real intercept;
  vector[K] beta;
  real<lower=0> phi;
}
model {
  intercept ~ normal(0, 3);
  beta ~ std_normal();
  phi ~ gamma(2, 0.1);
  target += reduce_sum(slice_lupmf, y, 1, X, intercept, beta, phi);
}
