// One factor, whose loadings and scores may all change sign together.
data {
  int<lower=1> N, P;
  matrix[N, P] y;
}
parameters {
  vector[P] loading;
  vector<lower=0>[P] sigma;
  vector[N] score;
}
model {
  loading ~ std_normal();
  sigma ~ lognormal(-0.5, 0.5);
  score ~ std_normal();
  for (p in 1 : P) {
    y[ : , p] ~ normal(loading[p] * score, sigma[p]);
  }
}
