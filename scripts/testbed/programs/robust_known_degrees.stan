// A regression with Student t errors of known degrees of freedom.
data {
  int<lower=1> N, K;
  matrix[N, K] X;
  vector[N] y;
  real unit, nu;
}
parameters {
  real alpha;
  vector[K] beta;
  real<lower=0> sigma;
}
model {
  alpha ~ normal(0, 20 * unit);
  beta ~ normal(0, 10 * unit);
  sigma ~ exponential(0.5 / unit);
  for (n in 1 : N) {
    y[n] ~ student_t(nu, alpha + X[n] * beta, sigma);
  }
}
