"""The words for numbers that are not finite, which JSON lacks and CmdStan reads."""

import math

import numpy as np
import pytest

from ehmc_stan.core.errors import EhmcError
from ehmc_stan.inputs.numbers import to_array
from ehmc_stan.inputs.values import read_values

WORDS = {
    "Inf": math.inf,
    "-Inf": -math.inf,
    "Infinity": math.inf,
    "-Infinity": -math.inf,
    "NaN": math.nan,
    "-NaN": math.nan,
}


@pytest.mark.parametrize("form", ["{}", '"{}"'])
@pytest.mark.parametrize("word", WORDS)
def test_each_word_is_read_alone_and_in_an_array(word, form):
    text = form.format(word)
    values = read_values(f'{{"a":{text},"b":[[1,{text}],[{text}\n,2]]}}', "data").values
    np.testing.assert_equal(to_array("a", values["a"], "real"), WORDS[word])
    expected = [[1, WORDS[word]], [WORDS[word], 2]]
    np.testing.assert_equal(to_array("b", values["b"], "real"), expected)


def test_words_keep_their_order_and_those_in_strings_stay():
    text = f'{{"Inf": "an \\" Inf, -NaN \\\\", "t": {{"1": -Inf}}, "x": [{", ".join(WORDS)}]}}'
    expected = {"Inf": 'an " Inf, -NaN \\', "t": {"1": -math.inf}, "x": list(WORDS.values())}
    np.testing.assert_equal(read_values(text, "data").values, expected)


@pytest.mark.parametrize("word", ["Info", "Infin", "--Inf", "NA"])
def test_another_word_is_an_error_at_its_own_column(word):
    with pytest.raises(EhmcError, match=f"column 19, after 'x', near '{word}, Inf"):
        read_values(f'{{"x": [Inf, -Inf, {word}, Inf]}}', "data")
