// The centred horseshoe prior: funnels with Cauchy tails.
parameters {
  vector[5] beta;
  vector<lower=0>[5] lambda;
  real<lower=0> tau;
}
model {
  tau ~ cauchy(0, 1);
  lambda ~ cauchy(0, 1);
  beta ~ normal(0, tau * lambda);
}
generated quantities {
  vector[3] standard = [inv_Phi(2 * atan(tau) / pi()), inv_Phi(2 * atan(lambda[1]) / pi()),
                        beta[5] / (tau * lambda[5])]';
}
