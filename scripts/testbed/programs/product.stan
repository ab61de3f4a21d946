// A slope that is the product of two parameters, so both may change sign together.
data {
  int<lower=1> N;
  vector[N] x, y;
  real guess, unit;
}
parameters {
  real a, b;
  real<lower=0> sigma;
}
model {
  a ~ normal(guess, 1);
  b ~ normal(0, unit);
  sigma ~ normal(0, 2 * unit);
  y ~ normal(a * b * x, sigma);
}
