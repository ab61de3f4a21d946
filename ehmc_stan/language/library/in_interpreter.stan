// What the runtime's interpreter lacks. See places.py.

real log_mix(real theta, real first, real second) {
  check_probability(theta, "the weight");
  check_number(first, "the first log density");
  check_number(second, "the second log density");
  return log_sum_exp(log(theta) + first, log1m(theta) + second);
}

vector csr_matrix_times_vector(int m, int n, vector w, array[] int v, array[] int u, vector b) {
  check_match(rows(b), n, "the size of the vector and the columns of the matrix");
  check_match(size(u) - 1, m, "the rows that u describes and those of the matrix");
  check_match(size(v), rows(w), "the sizes of v and w");
  vector[m] y = rep_vector(0, m);
  for (i in 1:m) {
    for (k in u[i]:u[i + 1] - 1) {
      y[i] += w[k] * b[v[k]];
    }
  }
  return y;
}
