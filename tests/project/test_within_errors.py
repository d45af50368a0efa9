"""The comparison of a notebook's estimates lets another draw pass, and no real change."""

import pytest
from within_errors import difference

STORED = """Status: ok.
log Z = -17.3428 +/- 0.0099, from 4 runs and 30,000 likelihood calls
Search: found 1 peak, with 91 starts from the prior and 2 pilots.
line  -8.069 ± 0.010  7.7e-13 ± 7e-15  -8.070
The information gain is 23.3.
Parameter  Mean   SD     2.5% quantile  Median  97.5% quantile  Error of the mean
phase      0.216  0.152  -0.0831        0.215   0.505           0.00226"""


@pytest.mark.parametrize(
    ("old", "new", "passes"),
    [
        ("-17.3428", "-17.3557", True),
        ("91 starts from the prior and 2 pilots", "1,204 starts from the prior and 1 pilot", True),
        ("0.216  0.152", "0.221  0.149", True),
        ("-17.3428", "-17.4428", False),
        ("0.0099", "0.99", False),
        ("7.7e-13", "8.7e-13", False),
        ("-8.070", "-8.270", False),
        ("23.3", "2.3", False),
        ("0.216", "0.246", False),
        ("0.505", "0.705", False),
        ("pilots.", "pilots.\nWarning: the budget is too small.", False),
        ("ok.", "unchecked.", False),
        ("ok.", "failed.", False),
        ("line ", "curve", False),
    ],
)
def test_a_change_passes_only_if_chance_explains_it(old, new, passes):
    assert (difference(STORED, STORED.replace(old, new)) is None) == passes


def test_only_a_result_with_a_wide_error_may_change_its_status():
    wide = STORED.replace("0.0099", "0.099")
    assert difference(wide, wide.replace("ok.", "unchecked. Too few calls.")) is None
    assert difference(wide, "Status: failed. Too few calls.\nlog Z > -20.3") is None
    assert difference("Status: failed. Too few calls.\nlog Z > -20.3", STORED)
    assert difference(wide, wide.replace("23.3", "2.3"))
