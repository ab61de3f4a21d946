// Ratings with crossed random effects of raters and items, non-centred as brms writes them.
data {
  int<lower=1> N;
  int<lower=1> raters;
  int<lower=1> items;
  array[N] int<lower=1, upper=raters> rater;
  array[N] int<lower=1, upper=items> item;
  vector[N] x;
  vector[N] y;
}
parameters {
  real intercept;
  real slope;
  real<lower=0> sd_rater;
  real<lower=0> sd_item;
  real<lower=0> sigma;
  vector[raters] z_rater;
  vector[items] z_item;
}
model {
  intercept ~ normal(0, 5);
  slope ~ normal(0, 2);
  sd_rater ~ normal(0, 2);
  sd_item ~ normal(0, 2);
  sigma ~ normal(0, 2);
  z_rater ~ std_normal();
  z_item ~ std_normal();
  y ~ normal(intercept + slope * x + sd_rater * z_rater[rater] + sd_item * z_item[item], sigma);
}
