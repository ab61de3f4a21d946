// Logistic regression with a standard normal prior: the paper's BLP. An intercept is a column of
// ones in X. logistic.json is simulated, with theta = (-0.5, 1, -1, 0.5).
data {
  int<lower=0> N;
  int<lower=1> K;
  matrix[N, K] X;
  array[N] int<lower=0, upper=1> y;
}
parameters {
  vector[K] theta;
}
model {
  theta ~ std_normal();
  y ~ bernoulli_logit(X * theta);
}
