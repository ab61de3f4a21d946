// Scatter beyond the known errors. Its scale enters squared, and has no bound.
data {
  int<lower=1> N;
  vector[N] y, se;
  real guess, unit;
}
parameters {
  real mu, s;
}
model {
  mu ~ normal(0, 10 * unit);
  s ~ normal(guess, 2 * unit);
  y ~ normal(mu, sqrt(square(s) + square(se)));
}
