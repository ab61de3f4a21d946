// A response that saturates with the dose, with a Hill coefficient.
data {
  int<lower=1> N;
  vector<lower=0>[N] dose;
  vector[N] y;
  real top, unit;
}
parameters {
  real e0, emax;
  real<lower=0> ed50, sigma, hill;
}
model {
  e0 ~ normal(0, 10 * unit);
  emax ~ normal(0, 10 * unit);
  ed50 ~ lognormal(log(top / 4), 1.5);
  sigma ~ normal(0, 2 * unit);
  hill ~ lognormal(0, 0.5);
  for (n in 1 : N) {
    y[n] ~ normal(e0 + emax * dose[n] ^ hill / (ed50 ^ hill + dose[n] ^ hill), sigma);
  }
}
