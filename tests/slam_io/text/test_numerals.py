import pytest

from slam_core.errors import InputError
from slam_io.text.tables import read_table


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ('x,y\n"1,412",48.0001\n', 1412),
        ('x,y\n"1,412","48,0001"\n', 1.412),
        ("x;y\n1,412;3\n", 1.412),
        ("x;y\n1.412;0,25\n", 1412),
        ("x;y\n5.200.000,5;3\n", 5_200_000.5),
        ('x,y\n"5,200,000.5",3\n', 5_200_000.5),
        ("x;y\n1 412,5;3\n", 1412.5),
        ("x,y\n1.412,3\n", 1.412),
    ],
)
def test_grouped_digits_are_told_from_decimals_by_the_other_numbers(tmp_path, text, value):
    (tmp_path / "file").write_text(text)
    assert read_table(tmp_path / "file").numbers(0)[0, 0] == value


def test_a_number_that_stays_ambiguous_is_refused(tmp_path):
    (tmp_path / "file").write_text('x,y\n"1,412",3\n')
    with pytest.raises(InputError, match=r"line 2: '1,412' may be 1412 or 1\.412"):
        read_table(tmp_path / "file").numbers(0)
