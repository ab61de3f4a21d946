// A series with a local linear trend and a quarterly season.
data {
  int<lower=5> T;
  vector[T] y;
}
parameters {
  real<lower=0> sd_level;
  real<lower=0> sd_slope;
  real<lower=0> sd_season;
  real<lower=0> sigma;
  vector[T] level;
  vector[T] slope;
  vector[T] season;
}
model {
  [sd_level, sd_slope, sd_season, sigma] ~ normal(0, 1);
  level[1] ~ normal(0, 10);
  slope[1] ~ normal(0, 1);
  season[1 : 3] ~ normal(0, 2);
  for (t in 2 : T) {
    slope[t] ~ normal(slope[t - 1], sd_slope);
    level[t] ~ normal(level[t - 1] + slope[t - 1], sd_level);
  }
  for (t in 4 : T) {
    season[t] ~ normal(-sum(season[t - 3 : t - 1]), sd_season);
  }
  y ~ normal(level + season, sigma);
}
