"""read_table against matrices written out by hand, in the forms that people save tables."""

import bz2
import csv
import gzip
import lzma
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpen.datasets import _limits, read_table

HEADER = "age,job,balance,rate,y\n"
BODY = """\
58,manager,2143,1.25,no
44,café owner,12900,0.5,yes
33,clerk,-2,13.75,no
47,manager,150,2.125,no
35,clerk,231,7,yes
"""
CLEAN = HEADER + BODY
SEMICOLONS = CLEAN.replace(",", ";")
DECIMAL_COMMAS = SEMICOLONS.replace(".", ",")


def standard(*values):
    return (np.array(values) - np.mean(values)) / np.std(values)


EXPECTED_X = np.column_stack(
    [
        standard(58, 44, 33, 47, 35),
        [0, 1, 0, 0, 0],
        [0, 0, 1, 0, 1],
        [1, 0, 0, 1, 0],
        standard(2143, 12900, -2, 150, 231),
        standard(1.25, 0.5, 13.75, 2.125, 7),
    ]
)
EXPECTED_Y = [-1, 1, -1, -1, 1]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def assert_clean(examples):
    X, y = examples
    assert X.dtype == y.dtype == np.float64
    np.testing.assert_allclose(X, EXPECTED_X, atol=1e-12)
    np.testing.assert_array_equal(y, EXPECTED_Y)


def each_line(template, text=CLEAN):
    return "".join(template.format(line) + "\n" for line in text.splitlines())


SAME_TABLE = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": each_line(" {} ", CLEAN.replace("café owner", '"café owner"').replace(",", "  ")),
    "space after comma": CLEAN.replace(",", ", "),
    "quotes": each_line('"{}"', CLEAN.replace(",", '","')),
    "stated separator": "sep=;\n" + SEMICOLONS,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "byte-order mark, no header": BODY.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "windows-1252": CLEAN.encode("cp1252"),
    "utf-32": CLEAN.encode("utf-32"),
    "latin-1": CLEAN.replace("é", "é\x8d").encode("latin-1"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "blank rows": "\n" + each_line("{}\n  \n,,,,"),
    "trailing separator": each_line("{},"),
    "trailing separator in data only": HEADER + each_line("{},", BODY),
    "title": "Customers\n\n" + CLEAN,
    "title with commas": "Customers, 2024, final\n" + DECIMAL_COMMAS,
    "padded title and details": "Customers,,,,\nRows,5,,,\n,,,,\n" + CLEAN,
    "title, no header": "|1x3 Cross validator\n" + BODY,
    "comments": "# made by hand\n" + CLEAN + "# the end\n",
    "code fence": "```csv\n" + CLEAN + "```\n",
    "groups above the header": "person,,money,,outcome\n" + CLEAN,
    "units below the header": HEADER + "years,,EUR,%,\n" + BODY,
    "dashes for units": HEADER + "-,,-,-,\n" + BODY,
    "repeated header": CLEAN.replace("33,", HEADER + "33,"),
    "numbered columns": "0,1,2,3,4\n" + BODY,
    "years as names": "2019,job,2020,2021,y\n" + BODY,
    "no header": BODY,
    "decimal commas": DECIMAL_COMMAS,
    "decimal commas, no header": DECIMAL_COMMAS.split("\n", 1)[1],
    "decimal commas, tabs": DECIMAL_COMMAS.replace(";", "\t"),
    "decimal commas, quoted": each_line('"{}"', DECIMAL_COMMAS.replace(";", '","')),
    "thousands commas": CLEAN.replace("2143", '"2,143"').replace("12900", '"12,900"'),
    "thousands points": DECIMAL_COMMAS.replace("2143", "2.143").replace("12900", "12.900"),
    "thousands spaces": DECIMAL_COMMAS.replace("12900", "12\u00a0900"),
    "typographic minus": CLEAN.replace("-2", "−2"),
    "accountant's minus": CLEAN.replace("-2", "(2)"),
    "trailing minus": CLEAN.replace("-2", "2-"),
    "full-width digits": CLEAN.replace("1.25", "１．２５"),
    "exponent": CLEAN.replace("12900", "1.29E+04"),
    "percentages": CLEAN.replace(",no", "%,no").replace(",yes", "%,yes"),
    "labels in any case": CLEAN.replace("no", "NO", 1).replace("yes", " Yes.", 1),
    "labels true and false": CLEAN.replace("no", "FALSE").replace("yes", "True"),
    "labels 0 and 1": CLEAN.replace("no", "0").replace("yes", "1.0", 1).replace("yes", "+1"),
    "labels 9 and 10": CLEAN.replace("no", "9").replace("yes", "10"),
    "labels - and +": CLEAN.replace("no", "-").replace("yes", "+"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_every_form_gives_the_clean_result(read, form):
    assert_clean(read(SAME_TABLE[form]))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("cell", ["£{}", "¥{}", "{} €", "{}\u00a0000"])
def test_symbols_among_numbers_do_not_mislead_the_decoding(read, cell, encoding):
    text = "Größe\ty\n" + "".join(f"{cell.format(n)}\t{n % 2}\n" for n in (5, 12, 7, 1))
    np.testing.assert_allclose(read(text.encode(encoding))[0].T, [standard(5, 12, 7, 1)])


REFUSED = {
    "empty": ("\n \n", "is empty"),
    "header only": (HEADER, "fewer than two rows"),
    "one column": ("y\nno\nyes\n", "splits the rows"),
    "short row": (CLEAN.replace("33,clerk,", "33,"), "line 4 has 4 cell"),
    "short first row": (BODY.replace("58,manager,", "58,"), "line 1 has 4 cell"),
    "short row under the header": (CLEAN.replace("58,manager,", "58,"), "line 2 has 4 cell"),
    "long row": (CLEAN.replace("13.75", "13,75"), "line 4 has 6 cell"),
    "short header": (CLEAN.replace("age,", ""), "line 1 has 4 cell"),
    "cut short": (CLEAN[:-9], "line 6 has 3 cell"),
    "open quote": (CLEAN.replace("clerk", '"clerk'), "quote on line 4"),
    "total row": (CLEAN + "Total,,15422,,\n", "label, column 'y', is missing: '' on line 7"),
    "missing first label": (BODY.replace("no", "", 1), "is missing: '' on line 1"),
    "misspelt first label": (BODY.replace("no", "on", 1), "has 3: .*'on' on line 1"),
    "bad first label, all numbers": ("5,7,l\n2,9,0\n4,1,1\n6,2,0\n", "'l' on line 1"),
    "bad first label, all words": ("a,b,y\nx,u,ye\nz,u,no\nz,v,yes\n", "'ye' on line 2"),
    "short first row, all words": ("a,b,y\nxuno\nz,u,no\nz,v,yes\n", "line 2 has 1 cell"),
    "three classes": (CLEAN.replace("yes", "maybe", 1), "has 3: .*'maybe' on line 3"),
    "one class": (CLEAN.replace("yes", "no"), "two classes but has 1"),
    "one class, all words": ("a,y\nred,no\nblue,no\nred,no\n", "two classes but has 1"),
    "word among numbers": (CLEAN.replace("150", "#DIV/0!"), "'balance'.*'#DIV/0!' on line 5"),
    "word in the first row": (BODY.replace("58", "old"), "column 0 .*'old' on line 1"),
    "superscript": (CLEAN.replace("150", "10²"), "'10²' on line 5"),
    "infinity": (CLEAN.replace("150", "-inf"), "'balance' has '-inf' on line 5"),
    "overflow": (CLEAN.replace("150", "1e999"), "'1e999' on line 5"),
    "both decimal marks": (SEMICOLONS.replace("0.5", "0,5"), "'rate' mixes decimal"),
    "two units": (CLEAN.replace("0.5", "50%"), "'rate' mixes units"),
    "point or thousands": ("a;y\n1.234;no\n56;yes\n", "'1.234' on line 2 could be 1.234 or 1234"),
    "comma or thousands": ('a,y\n"1,234",no\n56,yes\n', "could be 1234 or 1.234"),
    "two separators": ("a,b;c\nd,e;f\ng,h;i\n", "could be ',' or ';'"),
    "numbers or header": ("0,1,2\n5,3,1\n4,4,2\n", "line 1 could be data"),
    "damaged gzip": (gzip.compress(CLEAN.encode())[:-12], "damaged or cut short"),
    "workbook": (b"PK\x03\x04" + bytes(range(200)), "zip archive or a workbook"),
    "binary": (bytes(range(256)), "binary"),
    "tar": (bytes(257) + b"ustar" + CLEAN.encode(), "tar archive"),
    "utf-16 with no mark": (CLEAN.encode("utf-16-le"), "byte-order mark is missing"),
    "utf-16 cut short": (CLEAN.encode("utf-16")[:-1], "does not fit its text"),
    "two encodings": (CLEAN.encode("utf-8-sig") + BODY.encode("cp1252"), "does not fit its text"),
    "libsvm": ("+1 1:0.5 2:1\n-1 1:2 2:3\n", "Use read_libsvm"),
    "no features": ("a,y\n,no\n,yes\n,no\n", "no features"),
}


@pytest.mark.parametrize("form", REFUSED)
def test_doubtful_input_is_refused_with_its_cause(read, form):
    content, cause = REFUSED[form]
    with pytest.raises(ValueError, match=r"table\.csv: .*" + cause):
        read(content)


@pytest.mark.parametrize("label", ["y", " Y ", 0, "0", -5, np.int64(0)])
def test_label_by_name_or_position(read, label):
    rows = [line.rsplit(",", 1) for line in CLEAN.splitlines()]
    assert_clean(read("".join(f"{last},{rest}\n" for rest, last in rows), label=label))


def test_naming_the_label_settles_a_header_of_numbers(read):
    text = "400.5,401.25,kind\n1,5,a\n2,6,b\n3,7,a\n"
    with pytest.raises(ValueError, match="'kind' on line 1"):
        read(text)
    np.testing.assert_allclose(read(text, label="kind")[0][:, 0], standard(1, 2, 3))


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (CLEAN, {"label": "balanse"}, "label: no column is named 'balanse'. Did you mean 'bal"),
        (CLEAN, {"categorical": ["zip"]}, "categorical: .* The columns are 'age', 'job'"),
        (CLEAN, {"label": 5}, "from 0 to 4"),
        (BODY, {"label": "y"}, "no header"),
        (BODY, {"label": "no"}, "no header"),
        (CLEAN.replace("rate", "age"), {"categorical": "age"}, "0 and 3 are both named"),
    ],
)
def test_unknown_columns_are_refused(read, content, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, **options)


def test_a_column_is_a_name_or_a_position(read):
    with pytest.raises(TypeError, match="name or position"):
        read(CLEAN, label=1.5)


@pytest.mark.parametrize("categorical", [["day"], "day", 0, iter(["DAY"])])
def test_categorical_numbers_are_ordered_by_value(read, categorical):
    X, _ = read("day,y\n10,no\n9,yes\n10,yes\n2,no\n", categorical=categorical)
    np.testing.assert_array_equal(X, np.eye(3)[[2, 1, 2, 0]])


def test_a_table_of_words_with_and_without_its_header(read):
    body = "big,good\nsmall,bad\nsmall,bad\nbig,good\n"
    for text in (body, "size,class\n" + body):
        X, y = read(text)
        np.testing.assert_array_equal(X, np.eye(2)[[0, 1, 1, 0]])
        np.testing.assert_array_equal(y, [1, -1, -1, 1])


def test_a_long_table_sorted_by_label_keeps_its_first_row(read):
    _, y = read("".join(f"{i},{i % 7},{int(i > 2990)}\n" for i in range(5, 3000)))
    assert len(y) == 2995 and (y > 0).sum() == 9


@pytest.mark.parametrize("gap", ["", "NA", "n/a", "?", "NaN", "null", "-", "#N/A"])
def test_a_missing_number_becomes_the_mean(read, gap):
    with pytest.warns(UserWarning, match="'a': 1 missing value.* line 3"):
        X, _ = read(f"a,y\n1,no\n{gap},yes\n3,no\n8,yes\n")
    np.testing.assert_allclose(X[:, 0], np.insert(standard(1, 3, 8), 1, 0))


def test_missing_words_are_one_category_and_none_is_a_word(read):
    X, _ = read("a,y\nred,no\n?,yes\n,no\nnone,yes\nred,no\n")
    np.testing.assert_array_equal(X, np.eye(3)[[2, 0, 0, 1, 2]])


@pytest.mark.parametrize(
    ("content", "repair"),
    [
        (CLEAN.replace("clerk", "Clerk.", 1), "'Clerk.' on line 4 and 'clerk' on line 6"),
        (each_line("{}", "notes," + HEADER + each_line(",{}", BODY)), "'notes' has no values"),
        (
            "," + HEADER + "".join(f"{i},{row}\n" for i, row in enumerate(BODY.splitlines())),
            "row names",
        ),
    ],
)
def test_repairs_are_announced(read, content, repair):
    with pytest.warns(UserWarning, match=repair):
        assert_clean(read(content))


@pytest.mark.parametrize("features", [1, 2, 5])
@pytest.mark.parametrize("classes", [(0, 1), (-1, 1), (1, 2), (2, 5)])
@pytest.mark.parametrize("dtype", [int, float])
def test_an_array_that_pandas_saved_with_its_index(read, features, classes, dtype):
    random = np.random.default_rng(0)
    X, is_larger = random.integers(9, size=(12, features)), random.permutation(12) < 6
    frame = pd.DataFrame(np.column_stack([X, np.take(classes, is_larger)]).astype(dtype))
    for rows in (np.arange(12), random.permutation(12)[:10]):
        with pytest.warns(UserWarning, match="row names"):
            found, y = read(frame.iloc[rows].to_csv())
        np.testing.assert_allclose(found, (X[rows] - X[rows].mean(0)) / X[rows].std(0), atol=1e-12)
        np.testing.assert_array_equal(y, 2 * is_larger[rows] - 1)


@pytest.mark.parametrize("date", ["2024-01-0{}", "{}/1/2024", "0{}.01.2024", "{} Jan 2024"])
def test_dates_are_categories_with_a_warning(read, date):
    text = f"when,y\n{date.format(1)},no\n{date.format(2)},yes\n{date.format(1)},yes\n"
    with pytest.warns(UserWarning, match="'when' holds dates"):
        np.testing.assert_array_equal(read(text)[0], np.eye(2)[[0, 1, 0]])
    read(text, categorical="when")


def test_many_numbers_read_as_categories_are_announced(read):
    text = "weight,y\n" + "".join(f"{i % 25} kg,{i % 2}\n" for i in range(100))
    with pytest.warns(UserWarning, match="'weight' has many values that start with a number"):
        assert read(text)[0].shape == (100, 25)


def test_a_decimal_mark_that_only_rescales_is_no_ambiguity(read):
    X, _ = read("a;y\n1.234;no\n5.678;yes\n2.000;no\n")
    np.testing.assert_allclose(X[:, 0], standard(1234, 5678, 2000))


def test_constant_huge_and_tiny_columns_stay_finite(read):
    X, _ = read("a,b,c,y\n0.1,1e308,1e-310,no\n0.1,-1e308,2e-310,yes\n0.1,0,3e-310,no\n")
    np.testing.assert_allclose(X.T, [[0, 0, 0], standard(1, -1, 0), standard(1, 2, 3)], atol=1e-9)


def with_identifier(rows):
    return "a,customer,y\n" + "".join(f"{i % 9},c{i},{i % 2}\n" for i in range(rows))


def test_an_identifier_is_announced_then_refused_by_name(read):
    with pytest.warns(UserWarning, match="'customer' has 50 categories"):
        assert read(with_identifier(50))[0].shape == (50, 51)
    with pytest.raises(ValueError, match=r"'customer' has 1,001 categories.*limit"):
        read(with_identifier(1001))
    with pytest.raises(ValueError, match=r"\(3\.2 GB\), over the limit.*'customer'"):
        read(with_identifier(20_000))


def test_the_limit_on_text_counts_unpacked_bytes(read, monkeypatch):
    monkeypatch.setattr(_limits, "MAX_TEXT_BYTES", 10_000)
    with pytest.raises(ValueError, match="which is the limit"):
        read(gzip.compress((HEADER + BODY * 1000).encode()))


def test_control_characters_do_not_reach_messages(read):
    with pytest.raises(ValueError, match=r"\\x1b\[2J") as refusal:
        read(CLEAN.replace("150", "\x1b[2J"))
    assert "\x1b" not in str(refusal.value)


@pytest.mark.parametrize("module", ["pandas", "charset_normalizer"])
def test_a_missing_extra_is_named(read, monkeypatch, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=module + '.*"data" extra'):
        read(CLEAN)


@given(
    seed=st.integers(0, 2**32 - 1),
    separator=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    header=st.booleans(),
    title=st.booleans(),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_random_tables_match_pandas_encoding(
    tmp_path_factory, seed, separator, decimal, header, title, quoting
):
    random = np.random.default_rng(seed)
    rows = random.integers(8, 40)
    words = ["a, b", "c;d", 'e "f"', "g\nh", "plain"]
    table = pd.DataFrame(
        {
            f"x{i}": random.choice(words, rows)
            if random.random() < 0.4
            else random.normal(size=rows) * 10.0 ** random.integers(-6, 7)
            for i in range(random.integers(2, 6))
        }
    )
    labels = random.permutation(np.arange(rows) % 2)
    text = table.assign(y=labels).to_csv(
        sep=separator, decimal=decimal, header=header, index=False, quoting=quoting
    )
    path = tmp_path_factory.mktemp("random") / "table.csv"
    path.write_text("My table\n" * title + text)

    X, y = read_table(path)
    blocks = [
        standard(*column)[:, None] if column.dtype == float else pd.get_dummies(column)
        for _, column in table.items()
    ]
    np.testing.assert_allclose(X, np.hstack(blocks), atol=1e-9)
    np.testing.assert_array_equal(y, 2 * labels - 1)


@given(edits=st.lists(st.tuples(st.integers(0, len(CLEAN)), st.text(',;"\n#.-0e ', max_size=3))))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_damaged_table_is_read_or_refused_by_a_message(tmp_path_factory, edits):
    text = CLEAN
    for position, replacement in edits:
        text = text[:position] + replacement + text[position + 2 :]
    path = tmp_path_factory.mktemp("damaged") / "table.csv"
    path.write_text(text, encoding="utf-8")
    try:
        X, y = read_table(path)
    except ValueError as refusal:
        assert str(refusal).startswith(str(path))
    else:
        assert np.isfinite(X).all() and set(y) == {-1, 1} and len(X) == len(y)


@pytest.mark.parametrize(
    ("name", "categorical", "pandas_options", "shape", "positive"),
    [
        ("bank-full.csv", ["day"], {"sep": ";"}, (45_211, 81), "yes"),
        ("bank.csv", [], {"sep": ";"}, (4_521, 51), "yes"),
        ("lending_club.csv", [], {}, (9_857, 119), "good"),
        ("adult.data", [], {"header": None}, (32_561, 108), " >50K"),
        ("adult.test", [], {"header": None, "skiprows": 1}, (16_281, 107), " >50K."),
    ],
)
def test_public_tables(data_folder, name, categorical, pandas_options, shape, positive):
    X, y = read_table(data_folder / name, categorical=categorical)
    table = pd.read_csv(data_folder / name, **pandas_options)
    np.testing.assert_array_equal(y > 0, table.pop(table.columns[-1]) == positive)
    blocks = [
        ((column - column.mean()) / column.std(ddof=0)).to_frame()
        if pd.api.types.is_numeric_dtype(column) and title not in categorical
        else pd.get_dummies(column)
        for title, column in table.items()
    ]
    assert X.shape == shape
    assert np.abs(X - np.hstack(blocks)).max() < 1e-10
