// A response that saturates with the dose.
data {
  int<lower=1> N;
  vector<lower=0>[N] dose;
  vector[N] y;
  real top, unit;
}
parameters {
  real e0, emax;
  real<lower=0> ed50, sigma;
}
model {
  e0 ~ normal(0, 10 * unit);
  emax ~ normal(0, 10 * unit);
  ed50 ~ lognormal(log(top / 4), 1.5);
  sigma ~ normal(0, 2 * unit);
  y ~ normal(e0 + emax * dose ./ (ed50 + dose), sigma);
}
