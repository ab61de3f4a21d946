"""User functions. Each call is the key of a name, and of a definition in which it is `$f`."""

# What the statements in a function may do, by the text of its definition.
ALLOWS = {
    "sizes": r"int \$?K",
    "target": r"_lp\(",
    "unnormalized": r"_lp[dm]f\(.*\{",
    "random": r"_rng\(.*\{",
    "jacobian": r"_jacobian\(",
    "return": r"\$total@",
}

VALUES = {
    "4* $f($real, $real)": """score
        real $f(real $a@@real, real $b@@real) {
          real $total@@real = $number;
          ...
          return $total + $real;
        }""",
    "3* $f($vecN, $real)": """summary
        real $f(vector $y@@vecN, real $mu@@real) {
          int N = rows($y);
          int K = 3;
          real $total@@real = 0;
          ...
          return $total + $real;
        }""",
    "2* $f($var.matKK, $idxK, N, K)": """entry
        real $f(matrix $M@@matKK, int $k@@idxK, int N, int K) {
          real $total@@real = $M[$k, 1];
          ...
          return $total;
        }""",
    "2* $f($real, $pos)": """huber
        real $f(real $r@@real, real $cut@@pos) {
          if (abs($r) <= $cut) return 0.5 * square($r);
          return $cut * (abs($r) - 0.5 * $cut);
        }""",
    "2* $f($param.real, $number)": """piecewise
        real $f(real $x@@real, data real $knot@@real) {
          if ($x < $knot) {
            return $real;
          } else if ($x < $knot + $size) {
            return $number;
          }
          return $real;
        }""",
    "2* $f($vecN, $param.real)": """first_above
        real $f(vector $x@@none, real $cut@@real) {
          for ($i@@none in 1:rows($x)) {
            if ($x[$i] > $cut) return $x[$i] - $real;
          }
          return $real;
        }""",
    "$var.vecN[$f($vecN, $param.real)]": """locate
        int $f(vector $x@@none, real $cut@@real) {
          int $i@@none = 1;
          while ($i < rows($x)) {
            if ($x[$i] > $cut) return $i;
            $i += 1;
          }
          return $i;
        }""",
    "$f($tame, $idxK)": """iterate
        real $f(real $x@@real, int $n@@count) {
          if ($n == 0) return $x;
          return $tame * $f($x, $n - 1) + $number;
        }""",
    "0.7* $f($param.tame)": """fold
        real $f(real $x@@real) {
          if (abs($x) < 0.45) return $real;
          return $number + $f($x / 2);
        }""",
    "$f($real) + $f($vecK) + $f($count)": """overloaded
        real $f(real $x@@real) {
          return $cond ? $real : $real;
        }
        real $f(int $n@@count) {
          return 0.25 * $n;
        }
        real $f(vector $x@@none) {
          return $f($x[1]) - $f($x[3]);
        }""",
    "1.5* $f($vecN, $real)[$idxN]": """shrunk
        vector $f(vector $x@@vecN, real $cut@@real) {
          int N = size($x);
          int K = 3;
          vector[N] $out@vecN = $x;
          if ($cond) return $vecN;
          for ($n@@idxN in 1:N) {
            if ($x[$n] < $cut) $out[$n] = $real;
          }
          return $out;
        }""",
    "0.5* $f($realsN, $real)[$side]": """extremes
        array[] real $f(array[] real $values@@none, real $start@@real) {
          array[2] real $out@@none = {$start, $number};
          for ($value@@real in $values) {
            if ($value < $out[1]) $out[1] = $value;
            if ($value > $out[2]) $out[2] = $value;
          }
          return $out;
        }""",
}

# These are called by a statement.
STATEMENTS = {
    "2* $f_lp($real, $pos);": """penalty
        void $f_lp(real $mu@@real, real $sigma@@pos) {
          ...
          if ($cond) return;
          ...
        }""",
    "3* $f_lp($tameN, $real, $pos);": """observe
        void $f_lp(vector $y@@tameN, real $mu@@real, real $sigma@@pos) {
          int N = rows($y);
          int K = 3;
          $y ~ $on_reals $real_limits;
          ...
        }""",
    "real $scaled@real = $f_lp($real, $pos);": """centered
        real $f_lp(real $raw@@real, real $sigma@@pos) {
          $raw ~ $on_reals;
          ...
          return $raw * $sigma;
        }""",
    "2* $real ~ $f($real, $wide);": """custom
        real $f_lpdf(real $y@@real, real $mu@@real, real $sigma@@pos) {
          real $total@@real = normal_lupdf($y | $mu, $sigma);
          ...
          return $total;
        }""",
    "target += $f_lupdf($vecN | $real) + $f_lpdf($vecN | $real);": """two_piece
        real $f_lpdf(vector $y@@none, real $mu@@real) {
          real $total@@real = 0;
          for ($value@@real in $y) {
            if ($value < $mu) {
              $total += normal_lupdf($value | $mu, $wide);
            } else {
              $total += logistic_lupdf($value | $mu, $wide);
            }
          }
          return $total;
        }""",
    "$count ~ $f($prob, $mid);": """inflated
        real $f_lpmf(int $n@@count, real $zero@@prob, real $rate@@mid) {
          if ($n == 0) return log_sum_exp(log($zero), log1m($zero) - $rate);
          return log1m($zero) + poisson_lupmf($n | $rate);
        }""",
    "$mid ~ $f($prob) $positive_limits;": """waiting
        real $f_lpdf(real $t@@none, real $rate@@none) {
          return log($rate) - $rate * $t;
        }
        real $f_lcdf(real $t@@none, real $rate@@none) {
          return $t > 50 ? 0 : log1m_exp(-$rate * $t);
        }
        real $f_lccdf(real $t@@none, real $rate@@none) {
          return -$rate * $t;
        }""",
    "0.5* target += reduce_sum($f, $tamesN, 1, $real, $wide);": """partial
        real $f(array[] real $slice@@none, int start, int end, real $mu@@real, real $s@@pos) {
          if ($mu > $number) return normal_lpdf($slice | $mu, $s);
          return logistic_lpdf($slice | $mu, $s);
        }""",
    "4* real $bounded@real = $f_jacobian($param.tame, $real);": """capped
        real $f_jacobian(real $raw@@tame, real $cap@@real) {
          real $total@@real = $cap - exp($raw);
          jacobian += $raw;
          ...
          return $total;
        }""",
    "3* real $simulated@real = $f_rng($real, $pos);": """simulate
        real $f_rng(real $mu@@real, real $sigma@@pos) {
          real $total@@real = normal_rng($mu, $sigma);
          ...
          return $total;
        }""",
    "1.5* vector[N] $smooth@vecN = $f($vecN, $real);": """filtered
        vector $f(vector $x@@vecN, real $start@@real) {
          int N = num_elements($x);
          int K = 3;
          vector[N] $out@vecN = rep_vector($start, N);
          for ($t@@idxN in 2:N) {
            if ($cond) continue;
            $out[$t] = $prob * $out[$t - 1] + $x[$t];
          }
          return $out;
        }""",
    "int $regime@idxK = $f($param.real, $real);": """classify
        int $f(real $x@@real, real $cut@@real) {
          if ($x < $cut) return 1;
          else if ($cond) return 2;
          return 3;
        }""",
    "0.5* matrix[K, K] $moves@matKK = $f($param.real, K);": """transition
        matrix $f(real $x@@real, int $size@@none) {
          matrix[$size, $size] $out@@none;
          for ($i@@count in 1:$size) {
            for ($j@@count in 1:$size) {
              $out[$i, $j] = $i == $j || $cond ? $real : $x * ($i - $j);
            }
          }
          return $out;
        }""",
    "0.2* $f($real);": """require
        void $f(real $x@@real) {
          if ($x > 1.7 && $x < 2.1) reject("in the gap: ", $x);
        }""",
}
