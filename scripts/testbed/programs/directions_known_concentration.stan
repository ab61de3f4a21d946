// The mean direction of each group, from measurements of known concentration.
data {
  int<lower=1> N, J;
  array[N] int<lower=1, upper=J> group;
  vector[N] y;
  real low, turn, kappa;
}
parameters {
  vector<lower=low, upper=low + turn>[J] angle;
}
model {
  for (n in 1 : N) {
    target += kappa * cos(2 * pi() * (y[n] - angle[group[n]]) / turn);
  }
}
