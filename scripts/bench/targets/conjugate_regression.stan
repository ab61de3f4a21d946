// A regression with its conjugate prior.
data {
  int<lower=0> N, K;
  matrix[N, K] X;
  vector[N] y;
}
parameters {
  vector[K] beta;
  real<lower=0> variance;
}
model {
  variance ~ inv_gamma(2, 2);
  beta ~ normal(0, 2 * sqrt(variance));
  y ~ normal(X * beta, sqrt(variance));
}
generated quantities {
  vector[N] log_lik;
  vector[N] y_rep;
  for (n in 1 : N) {
    real mu = X[n] * beta;
    y_rep[n] = normal_rng(mu, sqrt(variance));
    log_lik[n] = normal_lpdf(y[n] | mu, sqrt(variance));
  }
}
