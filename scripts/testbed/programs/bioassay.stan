// Deaths at each dose, logistic in the log dose.
data {
  int<lower=1> N;
  vector<lower=0>[N] dose;
  array[N] int<lower=0> trials, y;
  real top;
}
parameters {
  real<lower=0> ld50, slope;
}
model {
  ld50 ~ lognormal(log(top / 4), 1.5);
  slope ~ lognormal(0.5, 0.75);
  y ~ binomial_logit(trials, slope * (log(dose) - log(ld50)));
}
