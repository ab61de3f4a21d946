// A series with a local linear trend and a quarterly season, built from its innovations.
data {
  int<lower=5> T;
  vector[T] y;
}
parameters {
  real<lower=0> sd_level;
  real<lower=0> sd_slope;
  real<lower=0> sd_season;
  real<lower=0> sigma;
  vector[T] z_level;
  vector[T] z_slope;
  vector[T] z_season;
}
transformed parameters {
  vector[T] level;
  vector[T] slope;
  vector[T] season;
  level[1] = 10 * z_level[1];
  slope[1] = z_slope[1];
  season[1 : 3] = 2 * z_season[1 : 3];
  for (t in 2 : T) {
    slope[t] = slope[t - 1] + sd_slope * z_slope[t];
    level[t] = level[t - 1] + slope[t - 1] + sd_level * z_level[t];
  }
  for (t in 4 : T) {
    season[t] = -sum(season[t - 3 : t - 1]) + sd_season * z_season[t];
  }
}
model {
  [sd_level, sd_slope, sd_season, sigma] ~ normal(0, 1);
  z_level ~ std_normal();
  z_slope ~ std_normal();
  z_season ~ std_normal();
  y ~ normal(level + season, sigma);
}
