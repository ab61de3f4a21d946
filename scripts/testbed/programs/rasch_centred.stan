// A Rasch model with centred abilities.
data {
  int<lower=1> N, J, K;
  array[N] int<lower=1, upper=J> person;
  array[N] int<lower=1, upper=K> item;
  array[N] int<lower=0, upper=1> y;
}
parameters {
  vector[K] difficulty;
  real<lower=0> sigma;
  vector[J] ability;
}
model {
  difficulty ~ normal(0, 2);
  sigma ~ lognormal(0, 0.5);
  ability ~ normal(0, sigma);
  for (n in 1 : N) {
    y[n] ~ bernoulli_logit(ability[person[n]] - difficulty[item[n]]);
  }
}
