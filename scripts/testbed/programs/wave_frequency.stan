// A bounded frequency, with an amplitude, a bounded phase and unknown noise.
data {
  int<lower=1> N;
  vector[N] t, y;
  real low, high;
  real<lower=0> unit;
}
parameters {
  real<lower=low, upper=high> frequency;
  real<lower=0> amplitude;
  real<lower=-pi(), upper=pi()> phase;
  real<lower=0> sigma;
}
model {
  sigma ~ normal(0, unit);
  amplitude ~ rayleigh(unit);
  y ~ normal(amplitude * cos(2 * pi() * frequency * t - phase), sigma);
}
