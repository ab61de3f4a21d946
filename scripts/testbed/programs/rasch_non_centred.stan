// A Rasch model with non-centred abilities.
data {
  int<lower=1> N, J, K;
  array[N] int<lower=1, upper=J> person;
  array[N] int<lower=1, upper=K> item;
  array[N] int<lower=0, upper=1> y;
}
parameters {
  vector[K] difficulty;
  real<lower=0> sigma;
  vector[J] z;
}
transformed parameters {
  vector[J] ability = sigma * z;
}
model {
  difficulty ~ normal(0, 2);
  sigma ~ lognormal(0, 0.5);
  z ~ std_normal();
  y ~ bernoulli_logit(ability[person] - difficulty[item]);
}
