// Pupils in classes in schools, where the classes hardly differ.
data {
  int<lower=1> N;
  int<lower=1> classes;
  int<lower=1> schools;
  array[N] int<lower=1, upper=classes> class_of;
  array[classes] int<lower=1, upper=schools> school_of;
  vector[N] y;
}
parameters {
  real intercept;
  real<lower=0> sd_school;
  real<lower=0> sd_class;
  real<lower=0> sigma;
  vector[schools] school_mean;
  vector[classes] class_mean;
}
model {
  intercept ~ normal(0, 5);
  [sd_school, sd_class, sigma] ~ normal(0, 1);
  school_mean ~ normal(intercept, sd_school);
  class_mean ~ normal(school_mean[school_of], sd_class);
  y ~ normal(class_mean[class_of], sigma);
}
