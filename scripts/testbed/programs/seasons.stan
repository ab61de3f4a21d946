// Seasonal series with one level and amplitude. Each peaks at its own time.
data {
  int<lower=1> N, J;
  vector[N] t;
  array[J] vector[N] y;
  real low, turn, unit;
}
parameters {
  real level;
  real<lower=0> amplitude, sigma;
  vector<lower=low, upper=low + turn>[J] angle;
}
model {
  level ~ normal(0, 10 * unit);
  amplitude ~ normal(0, 2 * unit);
  sigma ~ normal(0, 2 * unit);
  for (j in 1 : J) {
    y[j] ~ normal(level + amplitude * cos(2 * pi() * (t - angle[j]) / turn), sigma);
  }
}
