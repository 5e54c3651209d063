import io
import itertools

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from xarray.testing import assert_identical

from orthocp_sklearn.datasets import from_table

from ..helpers import hide, normal

WIDE = """person,arm,visit,iron,B12
P10,drug,W12,1.5,2
P10,drug,W4,3,4
P2,none,W4,5,
P2,none,W0,7,8
"""
EXPECTED = [[[8, np.nan, np.nan], [7, 5, np.nan]], [[np.nan, 4, 2], [np.nan, 3, 1.5]]]


def wide(text=WIDE, **options):
    table = pd.read_csv(io.StringIO(text))
    return from_table(table, sample="person", axes=["test", "visit"], **options)


def test_a_wide_table_gives_named_axes_in_natural_order():
    X = wide()
    assert X.dims == ("person", "test", "visit")
    assert_array_equal(X, EXPECTED)
    assert {name: list(labels.values) for name, labels in X.coords.items()} == {
        "person": ["P2", "P10"],
        "test": ["B12", "iron"],
        "visit": ["W0", "W4", "W12"],
        "arm": ["none", "drug"],
    }


@given(
    st.lists(st.integers(1, 4), min_size=2, max_size=4),
    st.integers(0, 99),
    st.booleans(),
)
def test_any_long_table_gives_its_tensor_back(shape, seed, in_polars):
    values, dims = hide(normal(*shape), 0.3, seed), list("abcd"[: len(shape)])
    rows = [(*at, values[at]) for at in itertools.product(*map(range, shape))]
    table = pd.DataFrame(rows, columns=[*dims, "v"]).sample(frac=1, random_state=seed)
    table["b"] = "day " + (9 * table.b - 10).astype(str)
    before = table.copy()
    X = from_table(
        polars.from_pandas(table) if in_polars else table,
        sample="a",
        axes=dims[1:],
        value="v",
    )
    assert_array_equal(X, values)
    assert table.equals(before)


def test_categoricals_keep_their_order_and_named_index_levels_count_as_columns():
    order, table = ["W4", "unused", "W12", "W0"], pd.read_csv(io.StringIO(WIDE))
    for frame in (
        table.astype({"visit": pd.CategoricalDtype(order)}).set_index("person"),
        polars.from_pandas(table).cast({"visit": polars.Enum(order)}),
    ):
        X = from_table(frame, sample="person", axes=["test", "visit"])
        assert_array_equal(X, np.array(EXPECTED)[:, :, [1, 2, 0]])


@pytest.mark.parametrize(
    "text",
    [
        WIDE.replace("\nP2,none,W0", "\n,,,,\n , ,,,\nP2,none,W0"),
        WIDE.replace("P2,none,W4", "P2 ,none, W4"),
        WIDE.replace("visit,iron", " visit ,iron ").replace("\n", ",\n"),
        WIDE.replace("drug,W12", "Drug.,W12"),
        WIDE.replace("5,\n", "5, \n"),
    ],
)
def test_untidy_files_give_the_clean_result(text):
    assert_identical(wide(text), wide())


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (["10", " 1.5", "-2"], [-2, 1.5, 10]),
        (
            ["2021-03-01", "2021-02-11", "2020-12-31"],
            pd.to_datetime(["2020-12-31", "2021-02-11", "2021-03-01"]),
        ),
    ],
)
def test_numbers_and_iso_dates_in_text_become_coordinates_to_scale(labels, expected):
    table = pd.DataFrame({"who": "A", "when": labels, "v": [3, 2, 1]})
    X = from_table(table, sample="who", axes=["when"], value="v")
    assert_array_equal(X.when, expected)
    assert_array_equal(X, [[1, 2, 3]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (WIDE.replace("1.5", '"1,5"'), "'iron' holds text such as '1,5'.*decimal="),
        (WIDE.replace("1.5", "<LOD"), "'iron' holds text such as '<LOD'"),
        (
            WIDE.replace("W12", "1/12/2020")
            .replace("W4", "1/4/2020")
            .replace("W0", "2/1/2020"),
            "'visit' holds dates as text",
        ),
        (WIDE.replace("none,W4", "none,w4 "), "'visit' has both 'W4' and 'w4'"),
        (WIDE.replace("W12", ""), "'visit' has no label in 1 row"),
        (WIDE.replace("P10,drug,W4", ",drug,W4"), "'person' has no label"),
        (WIDE.replace("W12", "W4"), "person=P10, visit=W4 .*aggregate="),
        (WIDE.replace(",", ";"), "no column 'person'.*sep="),
        (WIDE.replace("visit", "week"), "no column 'test' or 'visit'"),
        (WIDE.replace("B12", "test"), "name the column of numbers with value="),
        (
            pd.read_csv(io.StringIO(WIDE)).to_csv(),
            "'Unnamed: 0' has numbers but no heading",
        ),
        (WIDE + "Total,,W4,9,9\n", "'person' has a row named 'Total'"),
        (WIDE.replace("none,W4", "none,W4."), "'visit' has both 'W4' and 'W4.'"),
        (WIDE.splitlines()[0], "no rows"),
    ],
)
def test_what_is_ambiguous_is_named_with_its_column(text, cause):
    with pytest.raises(ValueError, match=cause):
        wide(text)


def test_a_number_that_belongs_to_the_sample_is_not_a_measurement():
    with pytest.warns(UserWarning, match="'age' is the same in all the rows"):
        X = wide(WIDE.replace("arm", "age").replace("drug", "61").replace("none", "35"))
    assert_array_equal(X, EXPECTED)
    assert list(X.age) == [35, 61]


def test_repeats_can_be_combined_and_gaps_stay_gaps():
    X = wide(WIDE + "P2,none,W4,6,\n", aggregate="sum")
    assert_array_equal(X.sel(person="P2", visit="W4"), [np.nan, 11])
    with pytest.raises(ValueError, match="aggregate must"):
        wide(aggregate="middle")


def test_too_many_combinations_are_refused():
    table = pd.DataFrame(dict.fromkeys("abcdv", range(10_000)))
    with pytest.raises(MemoryError, match="10,000 of 'b'"):
        from_table(table, sample="a", axes=list("bcd"), value="v")


def test_a_real_study_as_its_users_hold_it(multiway_dir):
    table = pd.read_csv(multiway_dir / "suez2018.csv")
    X = from_table(table, sample="Participant", axes=["species", "Day"])
    row = table.iloc[40]
    found = X.sel(Participant=row.Participant, Day=row.Day)
    assert_array_equal(found, row[X.species.values].astype(float))
    assert (X.shape[:2], found.Group, int(X.count())) == (
        (17, 482),
        row.Group,
        153 * 482,
    )


def test_age_is_noticed_with_a_dropout_and_when_it_is_given_once():
    rows = [
        ("A", 0, 61, 1),
        ("A", 1, None, 2),
        ("B", 0, 35, 3),
        ("B", 1, None, 4),
        ("C", 0, 50, 5),
    ]
    table = pd.DataFrame(rows, columns=["who", "visit", "age", "iron"])
    with pytest.warns(UserWarning, match="'age'"):
        X = from_table(table, sample="who", axes=["test", "visit"])
    assert (list(X.test), list(X.age)) == (["iron"], [61, 35, 50])


def test_no_measurement_is_dropped_for_its_type():
    table = pd.read_csv(io.StringIO(WIDE))
    options = {"sample": "person", "axes": ["test", "visit"]}
    assert_identical(from_table(table.astype({"iron": "category"}), **options), wide())
    with pytest.raises(ValueError, match="'iron' holds text such as '1.5 mg'"):
        from_table(table.assign(iron=table.iron.astype(str) + " mg"), **options)


@pytest.mark.parametrize("codes", [["1.1", "1.10"], ["1.1.1", "2.7.11.1"]])
def test_codes_that_look_like_numbers_or_dates_stay_names(codes):
    table = pd.DataFrame({"who": "A", "code": codes, "v": [1, 2]})
    assert list(from_table(table, sample="who", axes=["code"], value="v").code) == codes
