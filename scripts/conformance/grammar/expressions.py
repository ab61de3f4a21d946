"""Expressions of each sort: operators, indexing, and the functions that every program uses.

K is 3, and N is from 4 to 6. The sorts of containers end in the letters of their sizes.

Three valid forms are avoided, since CmdStan's C++ fails on them: one element of a matrix product,
an array that repeats a comparison, and a ternary of a matrix and a transposed one.
"""

# The next wider sort. `tame` is within [−2, 2], `mid` within [0.5, 3], and `prob` within (0, 1).
WIDER = {
    **{"prob": "pos", "mid": "pos", "pos": "real", "tame": "real"},
    **{"idxK": "idxN", "idxN": "count", "flag": "count", "count": "int"},
    **{"probN": "posN", "midN": "posN", "posN": "vecN", "tameN": "vecN"},
    **{"simplexK": "posK", "posK": "vecK", "orderedK": "vecK", "tamesN": "realsN"},
    **{"corrKK": "covKK", "covKK": "matKK", "cholcorrKK": "cholKK", "cholKK": "matKK"},
    **{"stochasticKK": "matKK", "groupsN": "countsN", "permN": "countsN", "flagsN": "countsN"},
}

TABLES = {
    "real": """
        2* = $number
        = $pos
        = $var.real * $number
        2* = $var.vecN[$idxN]
        2* = $var.vecK[$idxK]
        = $var.rowK[$idxK]
        = $var.realsN[$idxN]
        = $var.matNK[$idxN, $idxK]
        = $var.matKK[$idxK, $idxK]
        0.5* = $var.matKK[$idxK][$idxK]
        = $var.vecsK[$side, $idxK]
        = $var.gridK[$side][$idxK]
        = $var.matsKK[$side, $idxK, $idxK]
        3* $real + $real
        3* $real - $real
        2* $real * $tame
        2* $number * $real
        $real / $wide
        -$real
        $real + $number * $real
        $tame ^ 2
        0.5* $mid ^ $tame
        0.5* $number * $int
        0.5* $cond * $real
        3* $cond ? $real : $real
        0.5* $cond ? $int : $real
        0.5* $cond ? $real : $cond ? $real : $real
        fmin($real, $real)
        fmax($real, $real)
        log($pos)
        abs($real)
        6* $call
        4* $scalar_function
        3* $reduction
    """,
    "pos": """
        = $size
        = exp(0.3 * $var.real)
        = $var.posN[$idxN]
        = $var.posK[$idxK]
        0.5* = exp($tame)
        exp(0.5 * $tame)
        0.2 + square($tame)
        $pos + $pos
        $pos * $mid
        sqrt($pos)
        0.1 + log1p_exp($real)
        fmax($real, $size)
        2* $cond ? $pos : $pos
    """,
    "wide": "= 0.5 + $pos\n= $mid",
    "prob": """
        = $share
        = inv_logit(0.3 * $var.real)
        = $var.probN[$idxN]
        = $var.simplexK[$idxK]
        2* = inv_logit($tame)
        Phi($tame)
        1 - $prob
        $prob * $prob
        $cond ? $prob : $prob
    """,
    "tame": """
        = $number
        = $var.tameN[$idxN]
        2* = tanh($var.real)
        sin($real)
        2 * tanh($real)
        fmin(fmax($real, -1.9), 1.9)
        $cond ? $tame : $tame
    """,
    "mid": "= 0.5 + $size\n= $var.midN[$idxN]\n= 0.5 + 2 * $prob\n$cond ? $mid : $mid",
    "cond": """
        5* = $param.real < $number
        5* = $param.real > $number
        3* = $param.real > $real
        2* = $param.real <= $data.real
        = $param.real >= 0
        = $param.pos < $size
        = $param.prob > $share
        = $var.tameN[$idxN] > $number
        = $int == $count
        = $int != $count
        = $count > $idxK
        = $var.flag
        0.5* = abs($param.real) < $size
        3* $cond && $cond
        3* $cond || $cond
        1.5* !$cond
        0.2* is_inf($real) || $cond
        0.2* !is_nan($real) && $cond
    """,
    "int": """
        2* = $count
        0.5* = -1
        $int + $count
        $count - $count
        $idxK * $count
        $int %/% 2
        $cond ? $int : $int
        0.2* int_step($real)
    """,
    "count": """
        = 0
        = 1
        = 2
        = $var.countsN[$idxN]
        0.3* = N
        $cond + $cond
        $count % 3
        abs($int)
        min($count, 3)
        0.3* sum($countsN)
        0.3* max($countsN)
        0.3* size($var.realsN)
        0.3* num_elements($vecK)
        0.2* choose(4, $side)
        0.2* rank($var.vecN, $idxN)
    """,
    "flag": "= 0\n= 1\n= $var.flagsN[$idxN]\n4* $cond",
    "side": "2* = 1\n2* = 2\n$cond ? 1 : 2\n1 + $flag",
    "idxK": """
        = 1
        = 2
        = 3
        0.5* = K
        = $var.groupsN[$idxN]
        2* $cond ? $idxK : $idxK
        1 + $count % 3
        0.3* sort_indices_asc($var.vecK)[1]
    """,
    "idxN": """
        = $idxK
        0.5* = N
        0.5* = 4
        0.5* = $var.permN[$idxK]
        N + 1 - $idxN
        min($idxN + 1, N)
        max($idxN - 1, 1)
        $cond ? $idxN : $idxN
    """,
    "vecN": """
        0.3* = rep_vector($real, N)
        = $tameN
        = $var.vecK[$groupsN]
        = $var.matNK[:, $idxK]
        2* $real + $tame * $vecN
        2* $vecN + $vecN
        $vecN - $real
        $vecN .* $tameN
        $vecN ./ $midN
        $vecN / $wide
        0.5* -$vecN
        2* $matNK * $vecK
        $vecN[$permN]
        to_vector($realsN)
        2* $cond ? $vecN : $vecN
        0.5* append_row($var.vecN[2:N], $real)
        0.5* append_row($vecK, $var.vecN[(K + 1):])
        3* $function_vecN
    """,
    "tameN": "= linspaced_vector(N, -1, 1)\n= tanh($var.vecN)\nsin($vecN)",
    "posN": "= $midN\n= exp($tameN)\n$pos * $posN\n0.1 + log1p_exp($vecN)\n$cond ? $posN : $posN",
    "midN": "= rep_vector($mid, N)\n= 0.5 + 2 * inv_logit($var.vecN)",
    "probN": "= inv_logit($tameN)",
    "vecK": """
        = [$real, $real, $real]'
        0.5* = rep_vector($real, K)
        = $var.vecN[1:K]
        0.5* = $var.vecN[2:4]
        0.5* = $var.vecN[:K]
        2* = $var.vecsK[$side]
        = $var.matNK[$idxN]'
        = $var.matKK[:, $idxK]
        0.5* = $var.matsKK[$side, :, $idxK]
        0.5* = to_vector($var.gridK[$side])
        $vecN[{$idxN, $idxN, $idxN}]
        $vecK + $vecK
        $tame * $vecK
        $matKK * $vecK
        $rowK'
        2* $cond ? $vecK : $vecK
        3* $function_vecK
    """,
    "posK": "= [$pos, $pos, $pos]'\n= $var.posN[1:K]\nexp(tanh($vecK))",
    "simplexK": "= [0.2, 0.5, 0.3]'\n= softmax(tanh($var.vecK))\n$var.stochasticKK[$idxK]'",
    "orderedK": "= [-1.1, 0.2, 0.9]' + $tame\ncumulative_sum($posK)",
    "rowK": """
        = [$real, $real, $real]
        = $var.matNK[$idxN]
        = $var.matKK[$idxK, :]
        = $var.vecK'
        $rowK * $matKK
        $rowK - $real
        $cond ? $rowK : $rowK
        $function_rowK
    """,
    "matNK": """
        = append_col($tameN, rep_matrix($tame, N, 2))
        = $var.matKK[$groupsN]
        $tameN * $rowK
        $matNK * $matKK
        $matNK[$permN, :]
        $matNK[:, {3, 1, 2}]
        $matNK + $real
        diag_post_multiply($matNK, $vecK)
    """,
    "matKK": """
        = diag_matrix($vecK)
        = $var.matNK[1:K]
        = $var.matNK[2:4, 1:K]
        2* = $var.matsKK[$side]
        [$rowK, $rowK, $rowK]
        $matKK'
        $matKK + $matKK
        $matKK .* $matKK
        $tame * $matKK
        $vecK * $rowK
        $cond ? $var.matKK : diag_matrix($vecK)
        3* $function_matKK
    """,
    "covKK": """
        = add_diag(rep_matrix($prob, K, K), $wide)
        = multiply_lower_tri_self_transpose($var.cholKK)
        add_diag(crossprod(tanh($matKK)), $wide)
        quad_form_diag($var.corrKK, $posK)
        add_diag($kernelKK, $wide)
    """,
    "cholKK": "= cholesky_decompose($covKK)\n2* = diag_pre_multiply($posK, $var.cholcorrKK)",
    "realsN": """
        = rep_array($real, N)
        2* = to_array_1d($vecN)
        $realsN[$permN]
        0.5* reverse($realsN)
        0.5* sort_desc($realsN)
        0.5* cumulative_sum($realsN)
        0.5* tanh($realsN)
        0.5* append_array({$real}, $var.realsN[2:])
        $cond ? $realsN : $realsN
    """,
    "tamesN": "= to_array_1d($tameN)",
    "countsN": "= rep_array($count, N)\n$countsN[$permN]\n$cond ? $countsN : $countsN",
    "flagsN": "= rep_array($cond ? 1 : 0, N)",
    "groupsN": "= rep_array($idxK, N)\n= append_array({3, 1, 2}, rep_array($idxK, N - K))",
    "permN": "= reverse(linspaced_int_array(N, 1, N))\n0.3* sort_indices_desc($var.tameN)",
    "vecsK": "= {$vecK, $vecK}\n0.5* = rep_array($vecK, 2)\n$vecsK[{2, 1}]",
    "gridK": "= {{$real, $real, $real}, {$real, $number, $number}}\n= rep_array($real, 2, K)",
    "matsKK": "= {$matKK, $matKK}",
}
