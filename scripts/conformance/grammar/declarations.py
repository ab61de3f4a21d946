"""The variables at the top of a program's blocks."""

# The declaration of each datum, by its sort. The first three are in every program.
DATA = {
    "tameN": "vector[N] $y@@tameN;",
    "vecN": "vector[N] $x@@vecN;",
    "groupsN": "array[N] int<lower=1, upper=K> $group@@groupsN;",
    "midN": "vector<lower=0>[N] $w@@midN;",
    "tamesN": "array[N] real $obs@@tamesN;",
    "countsN": "array[N] int<lower=0> $counts@@countsN;",
    "flagsN": "array[N] int<lower=0, upper=1> $z@@flagsN;",
    "permN": "array[N] int $order@@permN;",
    "matNK": "matrix[N, K] $X@@matNK;",
    "vecsK": "array[2] vector[K] $centers@@vecsK;",
    "tame": "real $cutoff@@tame;",
    "mid": "real<lower=0> $width@@mid;",
    "flag": "int<lower=0, upper=1> $use_prior@@flag;",
}

# Each parameter, and after `//` its prior. Every program starts with a plain real.
FIRST_PARAMETER = "real $mu@@real; // $mu ~ normal(0, 2);"
PARAMETERS = """
6* real $alpha@@real; // $alpha ~ $on_reals;
5* real<lower=0> $sigma@@pos; // $sigma ~ $on_positives;
2* real<lower=0, upper=1> $theta@@prob; // $theta ~ beta(2, 3);
3* real<lower=-2, upper=2> $knot@@tame; // $knot ~ $on_reals;
real<lower=0.5, upper=3> $shape@@mid; // $shape ~ $on_positives;
real<upper=$number> $cap@@real; // $cap ~ std_normal();
real<lower=$var.real> $later@@real; // $later ~ std_normal();
real<lower=$var.real, upper=$var.real + $pos> $inside@@real; // $inside ~ std_normal();
0.5* real<lower=($cond ? $number : $real)> $floored@@real; // $floored ~ std_normal();
0.3* real<lower=negative_infinity(), upper=($real)> $open@@real; // $open ~ std_normal();
real<offset=($real), multiplier=($pos)> $effect@@real; // $effect ~ normal(0, 3);
0.5* real<multiplier=($pos)> $slope@@real; // $slope ~ normal(0, 3);
4* vector[K] $beta@@vecK; // $beta ~ $on_reals;
2* vector[N] $latent@@vecN; // $latent ~ std_normal();
2* vector<lower=-2, upper=2>[N] $missing@@tameN; // $missing ~ std_normal();
vector<lower=0>[K] $tau@@posK; // $tau ~ $on_positives;
0.5* vector<lower=0.5, upper=3>[N] $frailty@@midN; // $frailty ~ $on_positives;
0.5* vector<lower=0, upper=1>[N] $risk@@probN; // $risk ~ beta(2, 2);
0.7* vector<lower=($vecN)>[N] $censored@@vecN; // $censored ~ normal(0, 3);
0.5* vector<lower=$var.vecK, upper=$var.vecK + $pos>[K] $band@@vecK; // $band ~ normal(0, 3);
vector<offset=($real), multiplier=($pos)>[K] $u@@vecK; // $u ~ normal(0, 3);
0.4* vector<offset=($vecK), multiplier=($posK)>[K] $v@@vecK; // $v ~ normal(0, 3);
row_vector[K] $gamma@@rowK; // $gamma ~ std_normal();
0.4* row_vector<upper=($real)>[K] $under@@rowK; // $under ~ normal(0, 3);
matrix[K, K] $W@@matKK; // to_vector($W) ~ std_normal();
0.4* matrix<lower=-1, upper=($pos)>[N, K] $Z@@matNK; // to_vector($Z) ~ std_normal();
array[N] real $eps@@realsN; // $eps ~ std_normal();
0.5* array[N] real<lower=-2, upper=2> $imputed@@tamesN; // $imputed ~ std_normal();
array[2] vector[K] $modes@@vecsK; // $modes[1] ~ normal($modes[2], 2);
0.4* array[2, K] real<lower=($real)> $cells@@gridK; // $cells[1] ~ normal($cells[2], 2);
0.3* array[2] matrix[K, K] $slabs@@matsKK; // to_vector($slabs[2]) ~ std_normal();
1.5* simplex[K] $weights@@simplexK; // $weights ~ dirichlet([2, 3, 1.5]');
0.4* array[2] simplex[K] $emit@@vecsK; // $emit[2] ~ dirichlet([2, 3, 1.5]');
ordered[K] $cuts@@orderedK; // $cuts ~ normal(0, 3);
0.3* array[2] ordered[K] $bounds@@vecsK; // $bounds[1] ~ normal(0, 3);
0.7* positive_ordered[K] $times@@posK; // $times ~ exponential(0.5);
0.7* unit_vector[K] $direction@@vecK; // target += $direction[1];
0.7* sum_to_zero_vector[K] $contrast@@vecK; // $contrast ~ std_normal();
0.4* sum_to_zero_matrix[K, K] $table@@matKK; // to_vector($table) ~ std_normal();
0.6* corr_matrix[K] $Omega@@corrKK; // $Omega ~ lkj_corr(2);
0.6* cov_matrix[K] $Sigma@@covKK; // $Sigma ~ inv_wishart(5, identity_matrix(K));
0.8* cholesky_factor_corr[K] $L@@cholcorrKK; // $L ~ lkj_corr_cholesky(2);
0.4* cholesky_factor_cov[K] $C@@cholKK; // diagonal($C) ~ lognormal(0, 1);
0.2* cholesky_factor_cov[N, K] $loadings@@matNK; // to_vector($loadings) ~ std_normal();
0.4* row_stochastic_matrix[K, K] $P@@stochasticKK; // target += log($P[1, 2]);
0.4* column_stochastic_matrix[K, K] $Q@@matKK; // target += log($Q[1, 2]);
0.2* vector[0] $unused@@none; // $unused ~ std_normal();
"""

# Constraints that Stan checks at the end of a block. The last fails at some points.
CHECKED = """
3* real<lower=0> $scale@pos = $pos;
real<lower=0, upper=1> $p@prob = $prob;
vector<lower=0>[N] $rates@@posN = $posN;
simplex[K] $shares@@simplexK = $simplexK;
0.5* ordered[K] $levels@@orderedK = $orderedK;
0.5* cov_matrix[K] $S@@covKK = $covKK;
0.3* cholesky_factor_cov[K] $root_S@@cholKK = $cholKK;
0.3* real<upper=1.3> $risky@@real = $param.tame;
"""
