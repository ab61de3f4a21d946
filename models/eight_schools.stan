// Effects of coaching in eight schools, in the centred form: a funnel between tau and theta.
// Data: D. B. Rubin (1981), "Estimation in parallel randomized experiments", Journal of
// Educational Statistics 6(4).
data {
  int<lower=1> J;
  vector[J] y; // estimated effects
  vector<lower=0>[J] sigma; // their standard errors
}
parameters {
  real mu;
  real<lower=0> tau;
  vector[J] theta;
}
model {
  mu ~ normal(0, 5);
  tau ~ cauchy(0, 5);
  theta ~ normal(mu, tau);
  y ~ normal(theta, sigma);
}
generated quantities {
  vector[J] log_lik;
  for (j in 1:J) {
    log_lik[j] = normal_lpdf(y[j] | theta[j], sigma[j]);
  }
}
