"""Which sets of features make a case, which pairs must be covered, and how to complete a list that misses some."""

from itertools import combinations

from tests.common.features import FEATURES
from tests.common.unsupported import UNSUPPORTED_PAIRS

_AXES = {
    axis: [name for name, feature in FEATURES.items() if feature.axis == axis]
    for axis in (feature.axis for feature in FEATURES.values() if feature.axis)
}
_STREAMS = [name for name, feature in FEATURES.items() if "observe" in feature.keys]


def case(text):
    """Return the features that a text lists, with the default of each axis that it leaves out."""
    names = frozenset(text.split(", "))
    return names | {choices[0] for choices in _AXES.values() if names.isdisjoint(choices)}


def pairs_in(names):
    return set(map(frozenset, combinations(names, 2)))


def _are_alternatives(one, other):
    return one != other and bool(FEATURES[one].axis) and FEATURES[one].axis == FEATURES[other].axis


def _contradict(one, other):
    """Whether `one` is an alternative to `other`, as days are to weeks, or to all that `other` needs."""
    needs = FEATURES[other].needs
    return _are_alternatives(one, other) or (bool(needs) and all(_are_alternatives(one, each) for each in needs))


_CONTRADICTIONS = {frozenset((one, other)) for one in FEATURES for other in FEATURES if _contradict(one, other)}
#: The pairs that some case must have.
WANTED_PAIRS = pairs_in(FEATURES) - _CONTRADICTIONS - UNSUPPORTED_PAIRS


def _lacking(names):
    """Yield lists of features. To make a case, `names` needs one more from each."""
    ordered = [FEATURES[name] for name in in_order(names)]
    for at, feature in enumerate(ordered):
        # A stream does not count for this feature if a later one overwrites the keys that this one sets.
        rivals = [later for later in ordered[at + 1 :] if later.stream_keys.keys() & feature.stream_keys.keys()]
        choices = [name for name in feature.needs if not any(name in rival.needs for rival in rivals)]
        if feature.needs and names.isdisjoint(choices):
            yield choices
    yield from (choices for choices in (_STREAMS, *_AXES.values()) if names.isdisjoint(choices))


def is_case(names):
    return pairs_in(names) <= WANTED_PAIRS and next(_lacking(names), None) is None


def smallest_case(names, allowing=frozenset()):
    """Add to some features whatever they need to make a case. Returns None if they cannot be in one.

    `allowing` holds unsupported pairs that the case may have all the same.
    """
    if not pairs_in(names) - allowing <= WANTED_PAIRS:
        return None
    if (choices := next(_lacking(names), None)) is None:
        return names
    return next(filter(None, (smallest_case(names | {choice}, allowing) for choice in choices)), None)


def completed(cases):
    """Return the cases, with features or further cases added until every wanted pair is in one of them."""
    cases = list(cases)
    while missing := WANTED_PAIRS.difference(*map(pairs_in, cases)):
        pair = min(missing, key=sorted)
        grown = {at: new for at, old in enumerate(cases) if old & pair and (new := smallest_case(old | pair))}
        if grown:
            best = max(grown, key=lambda at: len(pairs_in(grown[at]) & missing))
            cases[best] = grown[best]
        elif new := smallest_case(pair):
            cases.append(new)
        else:
            raise ValueError(f"No case can have both of {sorted(pair)}. List them in UNSUPPORTED, or change `needs`.")
    return cases


def in_order(names):
    return [name for name in FEATURES if name in names]


def with_each_feature(cases, avoiding=()):
    """Choose a few cases which between them have every feature. One that is in `avoiding` is less likely taken."""
    chosen, missing = [], set().union(*cases)
    while missing:
        best = max(cases, key=lambda each: len(each & missing) / (1 + avoiding.count(each)))
        chosen.append(best)
        missing -= best
    return chosen
