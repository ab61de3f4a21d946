// The paper's banana.
parameters {
  real a;
  real b;
}
model {
  a ~ normal(0, 10);
  b ~ normal(0.03 * (square(a) - 100), 1);
}
generated quantities {
  vector[2] standard = [a / 10, b - 0.03 * (square(a) - 100)]';
}
