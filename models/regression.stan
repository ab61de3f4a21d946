// Linear regression on predictors that are correlated and not centred, so the coefficients are
// strongly correlated too. regression.json is simulated, with alpha = 2,
// beta = (1.5, -1, 0.5, 0) and sigma = 1.
data {
  int<lower=0> N;
  int<lower=1> K;
  matrix[N, K] X;
  vector[N] y;
}
parameters {
  real alpha;
  vector[K] beta;
  real<lower=0> sigma;
}
model {
  alpha ~ normal(0, 10);
  beta ~ normal(0, 5);
  sigma ~ exponential(1);
  y ~ normal(alpha + X * beta, sigma);
}
generated quantities {
  vector[N] log_lik;
  vector[N] y_rep;
  {
    vector[N] mu = alpha + X * beta;
    for (n in 1:N) {
      log_lik[n] = normal_lpdf(y[n] | mu[n], sigma);
      y_rep[n] = normal_rng(mu[n], sigma);
    }
  }
}
