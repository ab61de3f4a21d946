// Two correlated factors, each measured by half of the items.
data {
  int<lower=1> N;
  int<lower=2> P;
  array[P] int<lower=1, upper=2> factor;
  matrix[N, P] y;
}
parameters {
  vector[P] intercept;
  vector<lower=0>[P] loading;
  vector<lower=0>[P] sigma;
  real<lower=-1, upper=1> correlation;
  matrix[N, 2] score;
}
model {
  intercept ~ normal(0, 5);
  loading ~ lognormal(0, 1);
  sigma ~ normal(0, 1);
  score[ : , 1] ~ std_normal();
  score[ : , 2] ~ normal(correlation * score[ : , 1], sqrt(1 - square(correlation)));
  for (p in 1 : P) {
    y[ : , p] ~ normal(intercept[p] + loading[p] * score[ : , factor[p]], sigma[p]);
  }
}
