// One factor, whose sign is fixed by a positive first loading.
data {
  int<lower=1> N, P;
  matrix[N, P] y;
}
parameters {
  real<lower=0> first;
  vector[P - 1] others;
  vector<lower=0>[P] sigma;
  vector[N] score;
}
transformed parameters {
  vector[P] loading = append_row(first, others);
}
model {
  first ~ std_normal();
  others ~ std_normal();
  sigma ~ lognormal(-0.5, 0.5);
  score ~ std_normal();
  for (p in 1 : P) {
    y[ : , p] ~ normal(loading[p] * score, sigma[p]);
  }
}
