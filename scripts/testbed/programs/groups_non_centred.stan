// Rows in groups, with a scale between groups and one within. The effects are non-centred.
data {
  int<lower=1> N, J;
  array[N] int<lower=1, upper=J> group;
  vector[N] y;
  real unit;
}
parameters {
  real mu;
  real<lower=0> tau, sigma;
  vector[J] z;
}
transformed parameters {
  vector[J] theta = mu + tau * z;
}
model {
  mu ~ normal(0, 10 * unit);
  tau ~ cauchy(0, unit);
  sigma ~ normal(0, 2 * unit);
  z ~ std_normal();
  y ~ normal(theta[group], sigma);
}
