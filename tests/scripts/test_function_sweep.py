"""The sweep of the function library, with references that NumPy makes in the place of CmdStan."""

import numpy as np

from conformance.functions import failing_names, sweep
from conformance.functions_forms import Signature, forms_of
from conformance.functions_programs import POINTS
from conformance.oracle import Reference, Values
from ehmc_stan.language.types import REAL, VECTOR


def reference_of_norm(error):
    values = []
    for point in np.array(POINTS):
        x, gradient = 0.5 + 0.3 * point[:3], np.zeros(len(point))
        gradient[:3] = 0.3 * x / np.linalg.norm(x) + error
        values.append(Values(np.linalg.norm(x), gradient.tolist()))
    return Reference(values=values)


def test_a_form_is_right_wrong_or_refused():
    (form,) = forms_of(Signature("norm2", (VECTOR,), REAL))
    places = ("model", "generated", "data", "branch")
    right = list(sweep([form], places, {form: reference_of_norm(0)}))
    assert [each.verdict for each in right] == ["right"] * 4
    (wrong,) = sweep([form], ["model"], {form: reference_of_norm(1e-4)})
    assert (wrong.verdict, wrong.detail.split()[0]) == ("wrong", "gradient")
    (refused,) = sweep([form], ["model"], {}, bare=True)
    assert refused.verdict == "refused"
    assert (failing_names(right), failing_names([refused])) == ([], ["norm2"])
