// A regression with Student t errors of unknown degrees of freedom.
data {
  int<lower=1> N, K;
  matrix[N, K] X;
  vector[N] y;
  real unit;
}
parameters {
  real alpha;
  vector[K] beta;
  real<lower=0> sigma;
  real<lower=1> nu;
}
model {
  alpha ~ normal(0, 20 * unit);
  beta ~ normal(0, 10 * unit);
  sigma ~ exponential(0.5 / unit);
  nu ~ gamma(2, 0.1);
  y ~ student_t(nu, alpha + X * beta, sigma);
}
