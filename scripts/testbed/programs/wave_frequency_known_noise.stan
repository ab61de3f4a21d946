// A bounded frequency, with an amplitude and a bounded phase.
data {
  int<lower=1> N;
  vector[N] t, y;
  real low, high;
  real<lower=0> unit, sigma;
}
parameters {
  real<lower=low, upper=high> frequency;
  real<lower=0> amplitude;
  real<lower=-pi(), upper=pi()> phase;
}
model {
  amplitude ~ rayleigh(unit);
  y ~ normal(amplitude * cos(2 * pi() * frequency * t - phase), sigma);
}
