"""Long statements are wrapped, and mean what they meant."""

from lawpal_stan._stan.programs.lines import Lines


def test_a_long_statement_breaks_outside_its_brackets_and_below_its_comment():
    statement = f"x = {' + '.join(['fmin(first_value, second_value * third_value)'] * 7)};"
    lines = Lines()
    with lines.block("model"):
        lines.add(f"{statement}  // by x, and by y")
    _, comment, *pieces, _ = lines.text().splitlines()
    assert comment == "  // by x, and by y"
    assert " ".join(piece.strip() for piece in pieces) == statement
    assert max(map(len, pieces)) <= 120
    assert all(piece.count("(") == piece.count(")") for piece in pieces)
