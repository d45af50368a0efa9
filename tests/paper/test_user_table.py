import csv
import io
import re
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from places import ROOT

from nsmc_lib.paper.factor_analysis.user_table import decoding
from nsmc_lib.paper.factor_analysis.user_table.reader import read_table
from nsmc_lib.paper.factor_analysis.user_table.standardised import standardised_table

SAMPLE = ROOT / "nsmc_lib/paper/data/exchange_rates.csv"
NAMES, *ROWS = csv.reader(SAMPLE.read_text().splitlines())
VALUES = np.loadtxt(SAMPLE, delimiter=",", skiprows=1)


def saved(rows, separator=",", **options):
    out = io.StringIO()
    csv.writer(out, delimiter=separator, **{"lineterminator": "\n", **options}).writerows(rows)
    return out.getvalue()


def with_column(name, cell):
    return [[name, *NAMES]] + [[cell(i), *row] for i, row in enumerate(ROWS)]


def with_cell(i, j, cell):
    rows = [list(row) for row in ROWS]
    rows[i][j] = cell
    return saved([NAMES, *rows])


CLEAN = saved([NAMES, *ROWS])
BODY = saved(ROWS)
HEADER = saved([NAMES])
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
DATED = saved(with_column("when", lambda i: f"{1975 + i // 12}-{i % 12 + 1:02}"))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path)

    return read


def assert_is_sample(table, note):
    assert table.columns == tuple(NAMES)
    np.testing.assert_array_equal(table.values, VALUES)
    assert note in " ".join(table.notes) if note else table.notes == ()


FORMS = {
    "clean": (CLEAN, ""),
    **{
        encoding: (CLEAN.encode(encoding), "")
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "crlf": (CLEAN.replace("\n", "\r\n"), ""),
    "cr": (CLEAN.replace("\n", "\r"), ""),
    "tabs": (CLEAN.replace(",", "\t"), ""),
    "aligned": (CLEAN.replace(",", "   "), ""),
    "padded": (CLEAN.replace(",", " , "), ""),
    "quoted": (saved([NAMES, *ROWS], quoting=csv.QUOTE_ALL), ""),
    "decimal commas": (SEMICOLONS, "decimal mark"),
    "decimal commas, spaces": (SEMICOLONS.replace(";", " "), "decimal mark"),
    "decimal commas, quoted": (
        saved(line.split(";") for line in SEMICOLONS.splitlines()),
        "decimal mark",
    ),
    "sep line": ("sep=;\n" + SEMICOLONS, "decimal mark"),
    "minus sign": (CLEAN.replace("-", "−"), ""),
    "empty rows and columns": (",,\n," + CLEAN.replace("\n", ",\n \n,"), ""),
    "title": ("Rates, monthly, 1975\n\n" + CLEAN, "Row 1 was skipped"),
    "padded title": ("Rates;;;;;\nRows;143;;;;\n" + SEMICOLONS, "Row 2 was skipped"),
    "group names": ("a,a,a,b,b,b\n" + CLEAN, "Row 1 was skipped"),
    "units": (HEADER + "($),(C$),(Y),(F),(L),(DM)\n" + BODY, "Row 2 was skipped"),
    "descriptions": (HEADER + "US,Canada,Japan,France,Italy,Germany\n" + BODY, "Row 2 was skipped"),
    "footnotes": (CLEAN + "\nProvisional,,,,,\nSource: a bank, 1987\n", "Row 147 was skipped"),
    "total": (DATED + "Total,1,2,3,4,5,6\n", "Row 145 was skipped"),
    "numpy": ("# " + CLEAN.replace(",", " "), ""),
    "R": (HEADER.replace(",", " ") + saved(with_column("", str)[1:], " "), "row names"),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_table(read, form):
    content, note = FORMS[form]
    assert_is_sample(read(content), note)


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("when", lambda i: f"{i % 28 + 1:02}.01.1975"),
        ("when", lambda i: f"{i % 28 + 1} Jan 1975"),
        ("when", lambda i: 1975 + i // 12),
        ("when", lambda i: f"{1975 + i // 12}{i % 12 + 1:02}"),
        ("when", lambda i: f"{1975 + i // 12}.{i % 12 + 1:02}"),
        ("when", lambda i: f"{1975 + i / 12:.3f}"),
        ("Date", lambda i: 27395 + 30 * i + i // 2),
        ("month", lambda i: i % 12 + 1),
        ("patient_id", lambda i: i * 37 % 101),
        ("", lambda i: i * 37 % 101),
        ("n", lambda i: i + 1),
        ("place", lambda i: ["Paris, est", "two\nlines", "NA", "a;b"][i % 4] if i else "7"),
    ],
)
def test_dates_indices_and_labels_are_left_out_with_a_note(read, name, cell):
    assert_is_sample(read(saved(with_column(name, cell))), "was left out")


@pytest.mark.parametrize("name", ["time", "index", "acid", "Na"])
def test_measurements_with_suggestive_names_are_kept(read, name):
    table = read(saved(with_column(name, lambda i: i * 37 % 101)))
    assert table.columns == (name, *NAMES)
    assert table.notes == ()


@pytest.mark.parametrize(
    "cell", [lambda i: 27395 + i * i, lambda i: i // 12, lambda i: f"{1975 + i // 12}.{i % 12 + 1}"]
)
def test_a_column_that_may_be_an_index_is_kept_with_a_warning(read, cell):
    table = read(saved(with_column("people", cell)))
    assert table.columns[0] == "people"
    assert "looks like a date or an index" in table.notes[0]


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ("Größe", "coût €")),
        ("cp1251", ("температура воздуха", "давление")),
        ("cp932", ("為替レート", "日本の金利")),
    ],
)
def test_a_code_page_may_garble_the_names_but_not_the_numbers(read, encoding, names):
    table = read(saved([names, [1.5, 2], [3, 4.5]]).encode(encoding))
    assert table.values.tolist() == [[1.5, 2], [3, 4.5]]
    assert table.columns == names or encoding != "cp1252"
    assert "If a name looks wrong" in table.notes[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", ["£{}", "{} €", "1\xa0{}00", "{}’000"])
@pytest.mark.parametrize("n_rows", [2, 40])
def test_signs_within_numbers_survive_the_decoding(read, encoding, form, n_rows):
    digits = np.random.default_rng(0).integers(1, 10, (n_rows, 2))
    text = saved([["a", "b"], *([form.format(k) for k in row] for row in digits)])
    expected = [[float(re.sub(r"\D", "", form.format(k))) for k in row] for row in digits]
    assert read(text.encode(encoding)).values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "columns", "values"),
    [
        ("1.5,2\n3,4\n", ("column 1", "column 2"), [[1.5, 2], [3, 4]]),
        ("Title\n1.5,2\n3,4\n", ("column 1", "column 2"), [[1.5, 2], [3, 4]]),
        ("Rates 1975\nx\n1.5\n-2\n", ("x",), [[1.5], [-2]]),
        ("mean,sd,50%\n1.5,2,3\n2,4,1\n", ("mean", "sd", "50%"), [[1.5, 2, 3], [2, 4, 1]]),
        ("mean,2.5%,97.5%\n1.5,1,3\n2,0,4\n", ("mean", "2.5%", "97.5%"), [[1.5, 1, 3], [2, 0, 4]]),
        ("a,b\n100,200\n300,150\n", ("a", "b"), [[100, 200], [300, 150]]),
        ("plot,x\nplot 12,5\nplot 13,7\n", ("x",), [[5], [7]]),
        (",x\n0,1.5\n1,0.5\n", ("x",), [[1.5], [0.5]]),
        (",0,1\n0,1.5,2.5\n1,0.5,3.5\n", ("0", "1"), [[1.5, 2.5], [0.5, 3.5]]),
        ("land,2001,2002\nA,5,2\nB,3,4\n", ("2001", "2002"), [[5, 2], [3, 4]]),
        ("a,a,a (2)\n1,2,3\n4,5,7\n", ("a", "a (3)", "a (2)"), [[1, 2, 3], [4, 5, 7]]),
        ("=1+1,$x_1$ <b>\n1,2\n4,5\n", ("=1+1", "$x_1$ <b>"), [[1, 2], [4, 5]]),
        ("a;b\n1.234,5;1\xa0000\n(2,5);3-\n", ("a", "b"), [[1234.5, 1000], [-2.5, -3]]),
        ("a;b\n1,234;2,345\n3,456;1,111\n", ("a", "b"), [[1.234, 2.345], [3.456, 1.111]]),
        ('a,b\n"$1,234.5",5%\n-$2,7.5%\n', ("a", "b"), [[1234.5, 5], [-2, 7.5]]),
    ],
)
def test_small_tables(read, text, columns, values):
    table = read(text)
    assert (table.columns, table.values.tolist()) == (columns, values)


def test_an_unlabelled_row_of_sums_is_skipped(read):
    table = read(saved([NAMES, *ROWS[:9], VALUES[:9].sum(axis=0)]))
    np.testing.assert_array_equal(table.values, VALUES[:9])
    assert "Row 11" in table.notes[0]


@pytest.mark.parametrize("cell", ["", "NaN", "-inf", "1e999", "#DIV/0!", "about 3", "1_0", "2²"])
@pytest.mark.parametrize(("i", "j"), [(0, 0), (70, 2), (142, 0), (142, 5)])
def test_a_bad_cell_is_named(read, cell, i, j):
    with pytest.raises(ValueError, match=f"row {i + 2}, column '{NAMES[j]}'"):
        read(with_cell(i, j, cell))


REFUSED = [
    ("", "file is empty"),
    (HEADER, "no rows of numbers"),
    ("a,b\n1,2\n", "at least two rows"),
    (saved(with_column("k", lambda i: 3)), r"column 'k' is constant \(3 in rows 2 to 144\)"),
    (saved(with_column("k", lambda i: "NA" if i else 3)), "row 3, column 'k'"),
    (saved(with_column("k", lambda i: f"{i}.5 kg")), "row 2, column 'k'"),
    (HEADER + "NA,NA,NA,NA,NA,NA\n" + BODY, "row 2, column 'us_dollar'"),
    (DATED + "1987-01,,,,,,\n", "row 145, column 'us_dollar': the cell is empty"),
    (CLEAN + "0.5,0.", "row 145, column 'yen'"),
    (CLEAN + "\n" + CLEAN, "row 146, column 'us_dollar'"),
    ("1.5,oops\n1,2\n3,4\n", "row 1, column 2"),
    (CLEAN.replace(".", ","), "row 2 has more cells"),
    ("a,b\nx,1,5\ny,2,5\n", "row 2 has more cells"),
    ("x\n1,5\n2,25\n", "decimal comma"),
    ("a\tb\n1,234\t5\n987\t6\n", "row 2, column 'a'.*thousands"),
    ("a;b\n0,5;1\n1.234;2\n", "row 3, column 'a'.*thousands"),
    ("a;b\n0,5;1,5\n1.25;2\n", "row 3, column 'a'.*decimal mark"),
    ("a,b\n5%,1\n0.07,2\n6%,4\n", "row 3, column 'a'.*unit"),
    ("400,410,430\n0.1,0.2,0.3\n0.3,0.1,0.2\n", "row 1 could be column names or data"),
    ("a,b\nx,1\nTotal,1\ny,2\n", "row 3 looks like a total"),
    ('a,b,c\n1,2,x\n3,4,"y\n5,6,z\n7,9,z\n', "row 3 has a quote"),
    ("date,place\n1975,x\n1976,y\n", "no column of measurements"),
    ('{"a": [1,2,3],\n"b": [4,5,7]}', "JSON"),
    ("a,b\n?,?\n1,2\n3,1\n", "row 2, column 'a'"),
    ("#\n2.5 x\n1 y\n", "more cells"),
    (bytes(range(256)), "binary"),
    ("1," * 1001, "limit of 1,000 columns"),
    (b"1\n" * (decoding.MAX_BYTES // 2 + 1), "limit of 10 MB"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_refusals_name_the_cause_in_one_line(read, content, message):
    with pytest.raises(ValueError, match=message) as error:
        read(content)
    assert "\n" not in str(error.value)


def test_paths_that_hold_no_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
        book.writestr("xl/workbook.xml", "")
    for name, message in [("book.xlsx", "workbook"), ("gone.csv", "no such"), ("", "not a file")]:
        with pytest.raises(ValueError, match=message):
            read_table(tmp_path / name)


@settings(derandomize=True, deadline=None, database=None, max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    names=st.lists(st.text('xé水 ,;"$_'), min_size=2, max_size=9, unique=True),
    n_rows=st.integers(2, 20),
    style=st.sampled_from([",.", ",,", ";.", ";,", "\t.", "\t,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    title=st.booleans(),
)
def test_round_trip(read, seed, names, n_rows, style, encoding, title):
    rng = np.random.default_rng(seed)
    names = [f"v{name}v" for name in names]
    values = rng.normal(size=(n_rows, len(names))) * 10.0 ** rng.integers(-9, 9, len(names))
    rows = [[repr(value).replace(".", style[1]) for value in row] for row in values.tolist()]
    table = read(saved([["My data"]] * title + [names, *rows], style[0]).encode(encoding))
    assert table.columns == tuple(names)
    np.testing.assert_array_equal(table.values, values)


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(st.text('0123,,;\t\n\n ."-#a', max_size=40))
def test_any_text_gives_a_finite_table_or_a_message(read, text):
    try:
        table = read(text)
    except ValueError as error:
        assert str(error).startswith("Cannot read") and "\n" not in str(error)
    else:
        assert table.values.shape[1] == len(table.columns) and np.isfinite(table.values).all()


def test_a_table_for_factor_analysis_is_standardised_and_limited(tmp_path):
    path = tmp_path / "table.csv"
    np.savetxt(path, VALUES * [1e200, 1, 1, 1, 1, 1e-200] + [0, 5, 0, 0, 0, 0], delimiter=",")
    table = standardised_table(path)
    np.testing.assert_allclose(table.values, standardised_table(None).values, atol=1e-12)
    np.testing.assert_allclose(np.cov(table.values.T), np.corrcoef(VALUES.T))
    np.savetxt(path, VALUES.T, delimiter=",")
    with pytest.raises(ValueError, match="143 columns.*at most 100"):
        standardised_table(path)


@given(names=st.lists(st.text("°µ²±“🙂तΔ€ï温№₁", min_size=1), min_size=2, max_size=5, unique=True))
def test_utf_8_is_never_taken_for_a_code_page(read, names):
    names = [f"v{name}" for name in names]
    rows = [row[: len(names)] for row in ROWS[:20]]
    assert read(saved([names, *rows]).replace("-", "−")).columns == tuple(names)
