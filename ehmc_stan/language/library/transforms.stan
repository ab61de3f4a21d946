// The inverses of the transforms in the chapter "Constraint Transforms" of Stan's reference manual.
// 1e-8 is Stan's tolerance for a constraint.

vector ordered_unconstrain(vector x) {
  int n = rows(x);
  vector[n] y = x;
  if (n > 1) {
    vector[n - 1] gaps = x[2:n] - x[1:n - 1];
    check(min(gaps) > 0 && !is_nan(sum(gaps)), x, " is not an ordered vector");
    y[2:n] = log(gaps);
  }
  return y;
}

vector positive_ordered_unconstrain(vector x) {
  vector[rows(x)] y = ordered_unconstrain(x);
  if (rows(x) > 0) {
    check(x[1] >= 0, x, " is not a positive ordered vector");
    y[1] = log(x[1]);
  }
  return y;
}

vector unit_vector_unconstrain(vector x) {
  check(abs(dot_self(x) - 1) <= 1e-8, x, " is not a unit vector");
  return x;
}

// Give the coordinates in Helmert's basis of the vectors that sum to zero.
vector helmert(vector x) {
  int n = rows(x) - 1;
  check_size(n >= 0, "the vector has size 0");
  vector[n] k = cumulative_sum(rep_vector(1, n));
  return (cumulative_sum(x[1:n]) - k .* x[2:n + 1]) ./ sqrt(k .* (k + 1));
}

vector sum_to_zero_unconstrain(vector x) {
  check(abs(sum(x)) <= 1e-8, x, " does not sum to zero");
  return helmert(x);
}

// Stan's basis for a matrix is Helmert's for its rows and for its columns, with the last one first.
vector last_first(vector x) {
  return append_row(x[rows(x)], x[1:rows(x) - 1]);
}

matrix sum_to_zero_unconstrain(matrix x) {
  matrix[rows(x) - 1, cols(x)] half;
  matrix[rows(x) - 1, cols(x) - 1] y;
  for (j in 1:cols(x)) {
    half[:, j] = sum_to_zero_unconstrain(last_first(x[:, j]));
  }
  for (i in 1:rows(y)) {
    y[i, :] = sum_to_zero_unconstrain(last_first(half[i]'))';
  }
  return y;
}

vector simplex_unconstrain(vector x) {
  check_simplex(x, "the vector");
  return helmert(log(x));
}

matrix stochastic_column_unconstrain(matrix x) {
  matrix[rows(x) - 1, cols(x)] y;
  for (j in 1:cols(x)) {
    y[:, j] = simplex_unconstrain(x[:, j]);
  }
  return y;
}

matrix stochastic_row_unconstrain(matrix x) {
  return stochastic_column_unconstrain(x')';
}

int is_cholesky_factor(matrix L) {
  return sum(log(diagonal(L))) > negative_infinity()
         && sum(abs(L .* (1 - lower_ones(rows(L), cols(L))))) == 0;
}

vector cholesky_factor_cov_unconstrain(matrix L) {
  int n = cols(L);
  check(rows(L) >= n, "the matrix has more columns than rows");
  check(is_cholesky_factor(L), "the matrix is not a Cholesky factor");
  vector[(n * (n + 1)) %/% 2 + (rows(L) - n) * n] y;
  int used = 0;
  for (i in 1:rows(L)) {
    int width = i < n ? i : n;
    y[used + 1:used + width] = L[i, 1:width]';
    used += width;
    if (i <= n) y[used] = log(L[i, i]);
  }
  return y;
}

vector cov_matrix_unconstrain(matrix S) {
  check_size(rows(S) > 0, "the matrix has size 0");
  return cholesky_factor_cov_unconstrain(cholesky_decompose(S));
}

// Give the inverse hyperbolic tangent of the partial correlation at [i, j]. What is left of the row
// is summed, since its difference from 1 would cancel.
real free_correlation(matrix L, int i, int j) {
  return asinh(L[i, j] / norm2(L[i, j + 1:i]'));
}

vector cholesky_factor_corr_unconstrain(matrix L) {
  check_square(L, "the matrix");
  vector[(rows(L) * (rows(L) - 1)) %/% 2] y;
  for (i in 2:rows(L)) {
    for (j in 1:i - 1) {
      y[((i - 1) * (i - 2)) %/% 2 + j] = free_correlation(L, i, j);
    }
  }
  return y;
}

vector corr_matrix_unconstrain(matrix S) {
  int n = rows(S);
  check_size(n > 0, "the matrix has size 0");
  check(sum(fdim(abs(diagonal(S) - 1), 1e-8)) == 0, "the diagonal is not all ones");
  matrix[n, n] L = cholesky_decompose(S);
  vector[(n * (n - 1)) %/% 2] y;
  for (j in 1:n - 1) {
    for (i in j + 1:n) {
      y[((j - 1) * (2 * n - j)) %/% 2 + i - j] = free_correlation(L, i, j);
    }
  }
  return y;
}
