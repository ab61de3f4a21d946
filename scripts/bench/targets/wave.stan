// A narrow ridge that no polynomial of low degree follows.
parameters {
  real a;
  real b;
}
model {
  a ~ normal(0, 2);
  b ~ normal(sin(2 * a), 0.1);
}
generated quantities {
  vector[2] standard = [a / 2, (b - sin(2 * a)) / 0.1]';
}
