// Traces, norms, inverses, powers and parts of matrices.

matrix symmetric_part(matrix A) {
  return 0.5 * (A + A');
}

// 1e-8 is Stan's tolerance.
int is_symmetric(matrix A) {
  return sum(fdim(abs(A - A'), 1e-8)) == 0;
}

// Give ones on and below the diagonal, and zeros above it.
matrix lower_ones(int m, int n) {
  matrix[m, n] ones = rep_matrix(0, m, n);
  for (j in 1:n) {
    if (j <= m) ones[j:m, j] = rep_vector(1, m - j + 1);
  }
  return ones;
}

real trace(matrix A) {
  return sum(diagonal(A));
}

real trace_dot(matrix A, matrix B) {
  check_match(cols(A), rows(B), "the columns of A and the rows of B");
  check_match(rows(A), cols(B), "the rows of A and the columns of B");
  return sum(A .* B');
}

// for FACTOR in vector matrix
real trace_quad_form(matrix A, FACTOR B) {
  check_square(A, "A");
  check_match(cols(A), rows(B), "the columns of A and the rows of B");
  return sum(B .* (A * B));
}

real trace_gen_quad_form(matrix D, matrix A, matrix B) {
  check_square(A, "A");
  check_match(cols(A), rows(B), "the columns of A and the rows of B");
  check_square(D, "D");
  check_match(rows(D), cols(B), "the rows of D and the columns of B");
  return trace_dot(D, B' * (A * B));
}

real product_of(vector x) {
  real product = 1;
  for (n in 1:rows(x)) {
    product *= x[n];
  }
  return product;
}

real norm1(vector x) {
  return sum(abs(x));
}

real norm2(vector x) {
  return sqrt(dot_self(x));
}

real distance(vector x, vector y) {
  check_match(rows(x), rows(y), "the sizes of the vectors");
  return norm2(x - y);
}

real log_determinant_spd(matrix A) {
  check_square(A, "the matrix");
  check(is_symmetric(A), "the matrix is not symmetric");
  return 2 * sum(log(diagonal(cholesky_decompose(symmetric_part(A)))));
}

matrix chol2inv(matrix L) {
  check_square(L, "L");
  check(sum(abs(L .* (1 - lower_ones(rows(L), rows(L))))) == 0, "L is not lower triangular");
  return crossprod(mdivide_left_tri_low(L, identity_matrix(rows(L))));
}

// By repeated squaring.
matrix matrix_power(matrix A, int n) {
  check_size(n >= 0, "the exponent is ", n, ", but must be at least 0");
  check_square(A, "the matrix");
  check_size(rows(A) > 0, "the matrix has size 0");
  check_finite(A, "the matrix");
  matrix[rows(A), rows(A)] power = identity_matrix(rows(A));
  matrix[rows(A), rows(A)] squared = A;
  int rest = n;
  while (rest > 0) {
    if (rest % 2 == 1) power *= squared;
    rest = rest %/% 2;
    if (rest > 0) squared *= squared;
  }
  return power;
}

matrix matrix_exp_multiply(matrix A, matrix B) {
  check_square(A, "A");
  check_match(cols(A), rows(B), "the columns of A and the rows of B");
  return matrix_exp(A) * B;
}

matrix scale_matrix_exp_multiply(real scale, matrix A, matrix B) {
  return matrix_exp_multiply(scale * A, B);
}

matrix symmetrize_from_lower_tri(matrix A) {
  check_square(A, "the matrix");
  matrix[rows(A), cols(A)] S = A;
  for (j in 2:rows(A)) {
    S[1:j - 1, j] = A[j, 1:j - 1]';
  }
  return S;
}

row_vector sub_row(matrix A, int i, int j, int n) {
  check_size(i >= 1 && i <= rows(A) && j >= 1 && n >= 0 && j + n - 1 <= cols(A), "the ", n,
             " elements from [", i, ", ", j, "] on are out of range for ", rows(A), " by ",
             cols(A));
  return A[i, j:j + n - 1];
}

array[,] real to_array_2d(matrix A) {
  array[rows(A), cols(A)] real elements;
  for (i in 1:rows(A)) {
    elements[i] = to_array_1d(A[i]);
  }
  return elements;
}

array[] vector as_vectors(array[] row_vector x) {
  array[size(x)] vector[size(x) == 0 ? 0 : cols(x[1])] y;
  for (n in 1:size(x)) {
    y[n] = x[n]';
  }
  return y;
}

matrix csr_to_dense_matrix(int m, int n, vector w, array[] int v, array[] int u) {
  check(m > 0 && n > 0, "the sizes are ", m, " and ", n, ", but must be positive");
  check_match(size(u) - 1, m, "the rows that u describes and those of the matrix");
  check_match(size(v), rows(w), "the sizes of v and w");
  check_match(u[m + 1] - 1, rows(w), "the elements that u describes and those of w");
  matrix[m, n] A = rep_matrix(0, m, n);
  for (i in 1:m) {
    for (k in u[i]:u[i + 1] - 1) {
      A[i, v[k]] = w[k];
    }
  }
  return A;
}
