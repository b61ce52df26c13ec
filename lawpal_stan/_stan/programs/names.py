"""Turns the user's names into identifiers that Stan and C++ accept. No other text of the user's reaches a program."""

import re
import unicodedata

from lawpal_stan._description.expressions import OPERATIONS

# Stan's keywords and constants.
_STAN = """
    for in while repeat until if then else true false target get_lp increment_log_prob print reject fatal_error profile
    jacobian lower upper offset multiplier int real complex vector row_vector matrix array tuple simplex unit_vector
    ordered positive_ordered sum_to_zero_vector sum_to_zero_matrix cholesky_factor_corr cholesky_factor_cov corr_matrix
    cov_matrix column_stochastic_matrix row_stochastic_matrix complex_vector complex_row_vector complex_matrix functions
    model data parameters quantities transformed generated var fvar void return break continue T
    e pi sqrt2 log2 log10 not_a_number positive_infinity negative_infinity machine_precision
"""
# C++ keywords, and the namespaces and macros that CmdStan's translation of a program can see.
_CPP = """
    alignas alignof and and_eq asm auto bitand bitor bool case catch char char16_t char32_t class compl concept const
    constexpr const_cast decltype default delete do double dynamic_cast enum explicit export extern float friend goto
    inline long mutable namespace new noexcept not not_eq nullptr operator or or_eq private protected public register
    reinterpret_cast requires short signed sizeof static static_assert static_cast struct switch template this
    thread_local throw try typedef typeid typename union unsigned using virtual volatile wchar_t xor xor_eq
    std stan boost Eigen size_t errno linux unix stdin stdout stderr NULL EOF NAN INFINITY BUFSIZ
"""
# CmdStan calls these without a namespace, so a variable of the same name would hide them.
_CALLED = """
    fmin fmax sum col to_matrix to_vector rep_vector
    rep_row_vector rep_matrix diag_matrix diag_pre_multiply diag_post_multiply cumulative_sum append_row dot_product
    square add subtract multiply divide minus plus transpose elt_multiply elt_divide assign rvalue index_uni
    index_multi index_omni index_min_max cons_list nil_index_list validate_non_negative_index check_greater_or_equal
    check_less_or_equal logical_lt logical_gte as_bool promote_scalar eval pos to_array_1d append_array
    rep_array
"""
_OF_MODELS = [name for name, operation in OPERATIONS.items() if operation.in_models and operation.partials]
_RESERVED = frozenset([*f"{_STAN} {_CPP} {_CALLED}".split(), *_OF_MODELS])
# Endings to which Stan gives a meaning.
_SUFFIXES = ("_lpdf", "_lpmf", "_lupdf", "_lupmf", "_lcdf", "_lccdf", "_cdf", "_rng", "_lp", "_log", "_jacobian")
# Names that look like macros of the C library, such as INT_MAX, EDOM or SIGINT.
_MACRO = re.compile(r"[A-Z][A-Z0-9]*_[A-Z0-9_]{2,}|E[A-Z2]{2,}|SIG[A-Z]+|[A-Z]{1,3}[0-9]{1,7}_[A-Z]+")


class Names:
    """Gives out identifiers that are all different, each as close to the wording asked for as it can be."""

    def __init__(self, taken: list[str]) -> None:
        self._taken = set(taken) | _RESERVED
        self._given: dict[object, str] = {}

    def __call__(self, wording: str, key: object = None, *, numbered: bool = False) -> str:
        """Return the identifier for `key`, which by default is the wording. The same key always gets the same one.

        A wording that is taken gains an underscore or, if it is to be `numbered`, a number from 2 up.
        """
        key = wording if key is None else key
        if key not in self._given:
            stem = _ascii(wording)
            risky = stem.endswith(_SUFFIXES) or _MACRO.fullmatch(stem)
            name = f"{stem}_" if risky or (stem in self._taken and not numbered) else stem
            number = 1
            while name in self._taken:
                number += 1
                name = f"{stem}_{number}"
            self._taken.add(name)
            self._given[key] = name
        return self._given[key]


def _ascii(wording: str) -> str:
    """Spell a wording in ASCII letters, digits and single underscores.

    It gains the prefix `x_` if it would start with a digit, or with a prefix that belongs to our own Stan code.
    """
    stem = re.sub(r"_+", "_", "".join(map(_spelled, unicodedata.normalize("NFKD", wording)))).strip("_")
    return stem if re.match(r"(?!lawpal_|pal_|map_)[A-Za-z]", stem) else f"x_{stem}".rstrip("_")


def _spelled(character: str) -> str:
    """Spell one character in ASCII: a Greek letter by its name, an accent not at all, and others by their code."""
    if character.isascii():
        return character if character.isalnum() else "_"
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER .*?(\w+)", unicodedata.name(character, "")):
        word = greek[2].lower().replace("lamda", "lambda")  # Unicode spells it without the b.
        return word.title() if greek[1] == "CAPITAL" else word
    return "" if unicodedata.combining(character) else f"u{ord(character):x}"
