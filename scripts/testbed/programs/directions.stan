// The mean direction of each group, in units of which `turn` make a circle.
data {
  int<lower=1> N, J;
  array[N] int<lower=1, upper=J> group;
  vector[N] y;
  real low, turn;
}
parameters {
  vector<lower=low, upper=low + turn>[J] angle;
  real<lower=0> kappa;
}
model {
  kappa ~ gamma(2, 0.2);
  2 * pi() * y / turn ~ von_mises(2 * pi() * angle[group] / turn, kappa);
}
