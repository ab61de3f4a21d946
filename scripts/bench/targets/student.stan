// A Student's t with 3 degrees of freedom in 10 dimensions, whose coordinates go far out together.
parameters {
  vector[10] x;
}
model {
  target += -6.5 * log1p(dot_self(x) / 3);
}
generated quantities {
  vector[2] standard = [inv_Phi(student_t_cdf(x[1] | 3, 0, 1)),
                        inv_Phi(beta_cdf(3 / (3 + dot_self(x)) | 1.5, 5))]';
}
