// A regression with an intercept and a slope for each group.
data {
  int<lower=1> J;
  int<lower=1> N;
  array[N] int<lower=1, upper=J> group;
  vector[N] x;
  vector[N] y;
}
parameters {
  vector[2] mu;
  vector<lower=0>[3] sigma;
  vector[J] intercept;
  vector[J] slope;
}
model {
  mu ~ normal(0, 5);
  sigma ~ normal(0, 2);
  intercept ~ normal(mu[1], sigma[1]);
  slope ~ normal(mu[2], sigma[2]);
  y ~ normal(intercept[group] + slope[group] .* x, sigma[3]);
}
