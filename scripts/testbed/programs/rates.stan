// Rates that may all be equal, under a heavy-tailed concentration.
data {
  int<lower=1> J;
  array[J] int<lower=0> trials, y;
}
parameters {
  real<lower=0, upper=1> phi;
  real<lower=1> kappa;
  vector<lower=0, upper=1>[J] theta;
}
model {
  kappa ~ pareto(1, 1.5);
  theta ~ beta(phi * kappa, (1 - phi) * kappa);
  y ~ binomial(trials, theta);
}
