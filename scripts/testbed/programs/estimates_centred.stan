// Estimates with known errors, as in a meta-analysis. The effects are centred.
data {
  int<lower=1> J;
  vector[J] y, se;
  real unit;
}
parameters {
  real mu;
  real<lower=0> tau;
  vector[J] theta;
}
model {
  mu ~ normal(0, 10 * unit);
  tau ~ cauchy(0, unit);
  theta ~ normal(mu, tau);
  y ~ normal(theta, se);
}
