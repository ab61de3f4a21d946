// Group means under known noise.
data {
  int<lower=0> N, J;
  array[N] int<lower=1, upper=J> group;
  vector[N] y;
}
parameters {
  real mu;
  real<lower=0> tau;
  vector[J] theta;
}
model {
  mu ~ normal(0, 5);
  tau ~ lognormal(0, 1);
  theta ~ normal(mu, tau);
  y ~ normal(theta[group], 1);
}
generated quantities {
  vector[N] log_lik;
  for (n in 1 : N) {
    log_lik[n] = normal_lpdf(y[n] | theta[group[n]], 1);
  }
}
