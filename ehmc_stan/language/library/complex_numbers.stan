// Functions of complex numbers, beside those of complex_parts.py. The branch cuts are those of
// Kahan, "Branch Cuts for Complex Elementary Functions" (1987), as are the inverse functions.

real arg(complex z) {
  return atan2(get_imag(z), get_real(z));
}

real norm(complex z) {
  return square(get_real(z)) + square(get_imag(z));
}

complex polar(real r, real theta) {
  return to_complex(r * cos(theta), r * sin(theta));
}

complex proj(complex z) {
  real x = get_real(z);
  real y = get_imag(z);
  return to_complex(is_inf(x) || is_inf(y) ? positive_infinity() : x,
                    is_inf(x) || is_inf(y) ? 0 : y);
}

int logical_eq(complex z, complex w) {
  return (get_real(z) == get_real(w)) * (get_imag(z) == get_imag(w));
}

int logical_neq(complex z, complex w) {
  return 1 - (z == w);
}

complex exp(complex z) {
  return polar(exp(get_real(z)), get_imag(z));
}

complex log(complex z) {
  return to_complex(log(abs(z)), arg(z));
}

complex log10(complex z) {
  return log(z) / log(10);
}

complex sqrt(complex z) {
  return polar(sqrt(abs(z)), arg(z) / 2);
}

complex times_i(complex z) {
  return to_complex(-get_imag(z), get_real(z));
}

complex sinh(complex z) {
  return to_complex(sinh(get_real(z)) * cos(get_imag(z)), cosh(get_real(z)) * sin(get_imag(z)));
}

complex cosh(complex z) {
  return to_complex(cosh(get_real(z)) * cos(get_imag(z)), sinh(get_real(z)) * sin(get_imag(z)));
}

// By the addition theorem, which does not overflow.
complex tanh(complex z) {
  real u = tanh(get_real(z));
  real v = tan(get_imag(z));
  return to_complex(u, v) / to_complex(1, u * v);
}

complex cos(complex z) {
  return cosh(times_i(z));
}

// for CIRCULAR in sin tan asin atan
complex CIRCULAR(complex z) {
  return -times_i(CIRCULARh(times_i(z)));
}

complex asinh(complex z) {
  complex below = sqrt(1 - times_i(z));
  complex above = sqrt(1 + times_i(z));
  return to_complex(asinh(get_imag(conj(below) * above)),
                    atan2(get_imag(z), get_real(below * above)));
}

complex acosh(complex z) {
  complex below = sqrt(z - 1);
  complex above = sqrt(z + 1);
  return to_complex(asinh(get_real(conj(below) * above)),
                    2 * atan2(get_imag(below), get_real(above)));
}

complex acos(complex z) {
  complex below = sqrt(to_complex(1 - get_real(z), -get_imag(z)));
  complex above = sqrt(1 + z);
  return to_complex(2 * atan2(get_real(below), get_real(above)),
                    asinh(get_imag(conj(above) * below)));
}

complex atanh(complex z) {
  return to_complex(0.25 * log1p(4 * get_real(z) / norm(1 - z)),
                    0.5 * atan2(2 * get_imag(z), 1 - norm(z)));
}

// for FACTORS in complex_vector complex_row_vector array[] complex
complex prod(FACTORS x) {
  complex product = 1;
  for (n in 1:size(x)) {
    product = product * x[n];
  }
  return product;
}

complex prod(complex_matrix x) {
  return prod(to_vector(x));
}

// Give the angles of the roots of unity of order n, to the powers j k for j < m and k < width.
matrix phases(int m, int width, int n) {
  vector[m] j = cumulative_sum(rep_vector(1, m)) - 1;
  row_vector[width] k = cumulative_sum(rep_row_vector(1, width)) - 1;
  return fmod(j * k, n) * (-2 * pi() / n);
}

complex_matrix roots_of_unity(int m, int width, int n) {
  return to_complex(cos(phases(m, width, n)), sin(phases(m, width, n)));
}

// One step of Cooley and Tukey's (1965) method, with two factors near the square root of the size.
complex_vector fft(complex_vector x) {
  int n = rows(x);
  int m = 1;
  for (k in 2:n %/% 2) {
    if (k <= n %/% k) {
      if (n % k == 0) m = k;
    }
  }
  int width = n %/% m;
  complex_matrix[m, width] inner = to_matrix(x, m, width) * roots_of_unity(width, width, width);
  return to_vector((roots_of_unity(m, m, m) * (inner .* roots_of_unity(m, width, n)))');
}

complex_matrix fft2(complex_matrix x) {
  int m = rows(x);
  int n = cols(x);
  return roots_of_unity(m, m, m) * x * roots_of_unity(n, n, n);
}

complex_vector inv_fft(complex_vector x) {
  return conj(fft(conj(x))) / rows(x);
}

complex_matrix inv_fft2(complex_matrix x) {
  return conj(fft2(conj(x))) / num_elements(x);
}

// The upper triangle is the conjugate of the lower one.
complex_matrix symmetrize_from_lower_tri(complex_matrix A) {
  matrix[rows(A), cols(A)] signs = 2 * lower_ones(rows(A), cols(A)) - 1;
  return to_complex(symmetrize_from_lower_tri(get_real(A)),
                    symmetrize_from_lower_tri(get_imag(A)) .* signs);
}

// Give the real matrix of twice the size that multiplies as A does.
matrix as_real(matrix real_part, matrix imaginary_part) {
  return append_row(append_col(real_part, imaginary_part), append_col(-imaginary_part, real_part));
}

// The real matrix has each singular value twice.
vector singular_values(complex_matrix A) {
  int n = rows(A) < cols(A) ? rows(A) : cols(A);
  return to_matrix(singular_values(as_real(get_real(A), get_imag(A))), 2, n)[1]';
}

complex_matrix mdivide_right(complex_matrix B, complex_matrix A) {
  int n = rows(A);
  matrix[rows(B), 2 * n] X = append_col(get_real(B), get_imag(B))
    / as_real(get_real(A), get_imag(A));
  return to_complex(X[:, 1:n], X[:, n + 1:2 * n]);
}

complex_row_vector mdivide_right(complex_row_vector b, complex_matrix A) {
  return to_row_vector(to_matrix(b) / A);
}
