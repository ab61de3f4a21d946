"""The rules for result types, against the list of Stan's compiler."""

import pytest

from conformance.functions_forms import listed_signatures
from conformance.toolchain import find_cmdstan
from ehmc_stan.language.signatures import result_type


def test_every_listed_signature_has_its_result_type():
    if (cmdstan := find_cmdstan()) is None:
        pytest.skip("$CMDSTAN names no CmdStan")
    listed = listed_signatures(cmdstan)
    assert len(listed) > 20_000
    assert [each for each in listed if result_type(each.name, each.arguments) != each.result] == []
