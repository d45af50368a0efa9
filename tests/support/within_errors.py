"""Whether two printouts of `estimate_evidence` could be two draws of the same thing.

Another processor rounds otherwise, and the search then takes another path. So a notebook's cell
with the tag `within-errors` is compared by these rules, and not digit by digit:

- The words must be the same. Only a result with an error of over 0.05 may change its status or
  its warnings. If it fails, it has no error, and so what follows it can't be compared.
- A number with an error must agree within 4.5 of the two errors, which may differ tenfold.
  (0 ± 0 is the baseline of a Bayes factor, which may pass between models that are level.)
  So must any other decimal on its line, such as the exact answer.
- In a posterior summary, the mean has its error, and the rest must agree to half an SD.
- Any other decimal is a rough one, such as the best sample, and must agree roughly.
- Counts and percentages describe the run and not the answer. They are not compared.
"""

import math
import re
from decimal import Decimal

ERRORS = 4.5
WIDE = 0.05
ROUGH_SHARE, ROUGH_DIFFERENCE = 0.2, 0.3
_COUNT = re.compile(r"[\d.]+%|(?<![\w.])(?<!e[+-])\d[\d,]*(?![\d.e]| ±)")
_DECIMAL = r"-?\d+(?:\.\d+)?(?:e[+-]\d+)?|\binf\b"
_PAIR = re.compile(rf"({_DECIMAL}) (?:±|\+/-) ({_DECIMAL})")


def difference(stored, found):
    """The first pair of lines that breaks a rule, or None."""
    stored, found, is_summary = _lines(stored), _lines(found), False
    for i, (old, new) in enumerate(zip(stored, found, strict=False)):
        statuses = {re.sub(r".*Status: (\w+).*", r"\1", line) for line in (old, new)}
        if statuses in ({"failed"}, {"failed", "any"}):
            stored, found = stored[:i], found[:i]
            break
    if len(stored) != len(found):
        return "\n".join(stored), "\n".join(found)
    for old, new in zip(stored, found, strict=True):
        if _words(old) != _words(new) or not _numbers_agree(old, new, is_summary):
            return old, new
        is_summary |= "Error of the mean" in old
    return None


def _lines(text):
    kept, error, has_column_of_errors = [], 0.0, False
    for line in text.splitlines():
        if has_column_of_errors:
            line = re.sub(rf"({_DECIMAL}) +({_DECIMAL})", r"\1 ± \2", line, count=1)
        has_column_of_errors |= line.split()[:2] == ["estimate", "SE"]
        error = float(pair[2]) if (pair := _PAIR.search(line)) else error
        if line.startswith("log Z =") and error > WIDE and kept:
            kept[-1] = re.sub("Status: .*", "Status: any", kept[-1])
        if not (line.startswith("Warning:") and error > WIDE):
            kept.append(line)
    return kept


def _words(line):
    return re.sub(r"\b(pilot|peak)s", r"\1", re.sub(rf"{_DECIMAL}|[,%]", "", line)).split()


def _within(old, new, allowed):
    if "inf" in (old, new):
        return old == new
    rounding = sum(10.0 ** Decimal(each).as_tuple().exponent for each in (old, new)) / 2
    return abs(float(old) - float(new)) <= allowed + rounding


def _numbers_agree(old, new, is_summary):
    if is_summary and "  " in old:
        olds, news = (re.split(" {2,}", line.strip())[1:] for line in (old, new))
        for_mean = ERRORS * math.hypot(float(olds.pop(5)), float(news.pop(5)))
        for_rest = max(float(olds[1]), float(news[1])) / 2 + 1e-3 * abs(float(olds[0]))
        return all(map(_within, olds, news, [for_mean, *[for_rest] * len(olds)]))
    allowed = []
    for (a, a_error), (b, b_error) in zip(_PAIR.findall(old), _PAIR.findall(new), strict=True):
        low, high = sorted([float(a_error), float(b_error)])
        allowed.append(ERRORS * math.hypot(low, high))
        is_baseline = low == 0 and 0 in (float(a), float(b))
        if not (_within(a, b, allowed[-1]) and (high <= 10 * low or is_baseline)):
            return False
    olds, news = (re.findall(_DECIMAL, _COUNT.sub("", _PAIR.sub("", line))) for line in (old, new))
    return len(olds) == len(news) and all(
        _within(a, b, max(allowed, default=ROUGH_SHARE * abs(float(a)) + ROUGH_DIFFERENCE))
        for a, b in zip(olds, news, strict=True)
    )
