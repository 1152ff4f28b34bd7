"""Ordinary tables that are easily misread, or refused without need."""

import pytest

import torch_genten as genten

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def read(tmp_path):
    def run(text, modes=("a", "b"), **options):
        (tmp_path / "t").write_text(text, encoding="utf-8")
        x, labels = genten.from_table(tmp_path / "t", modes, **options)
        return x.values().tolist(), labels

    return run


@pytest.mark.parametrize("column", [0, 1, 2])
@pytest.mark.parametrize("last", [11, 90])
def test_stray_quotes_that_enclose_rows(read, column, last):
    rows = [[f"u{k}", f"i{k % 7}", "ok"] for k in range(100)]
    rows[10][column], rows[last][column] = '"great', 'size 12"'
    text = "a,b,note\n" + "".join(",".join(row) + "\n" for row in rows)
    with pytest.warns(UserWarning, match=f"{last - 9} lines between the quotes .* as one cell"):
        read(text)
    with pytest.warns(UserWarning, match="quotes were read as text"):
        assert sum(read(text.replace(",", "\t"))[0]) == 100


def test_true_cells_of_several_lines_are_quiet(read):
    text = 'a,b,note\nx,p,"Dear all,\nthanks"\ny,p,"so\none, two, three"\nz,q,"a\n\nb"\n'
    assert read(text)[0] == [1, 1, 1]


@pytest.mark.parametrize(
    "text", ["Report\nUser,WHEN,N\nx,2024-03-04,2\n", '{"User": "x", "WHEN": "2024-03-04", "N": 2}']
)
def test_names_in_another_case(read, text):
    labels = {"user": ["x"], "when:year": ["2024"]}
    assert read(text, ["user", "when:year"], value="n") == ([2], labels)


def test_names_that_differ_only_in_case(read):
    assert read("Id,ID,b\nx,y,z\n", ["ID", "b"])[1]["ID"] == ["y"]
    with pytest.raises(ValueError, match="'id' could be any of 'Id', 'ID'"):
        read("Id,ID,b\nx,y,z\n", ["id", "b"])
