// Counts over a Gaussian Markov random field, whose precision is (graph Laplacian + kappa I) / sd².
data {
  int<lower=1> N;
  int<lower=1> edges;
  array[edges] int<lower=1, upper=N> first;
  array[edges] int<lower=1, upper=N> second;
  real<lower=0> kappa;
  vector[N] x;
  array[N] int<lower=0> y;
}
parameters {
  real intercept;
  real slope;
  real<lower=0> sd_field;
  vector[N] field;
}
model {
  intercept ~ normal(0, 5);
  slope ~ normal(0, 2);
  sd_field ~ normal(0, 2);
  target += -N * log(sd_field)
            - (dot_self(field[first] - field[second]) + kappa * dot_self(field))
              / (2 * square(sd_field));
  y ~ poisson_log(intercept + slope * x + field);
}
