import io
import itertools
import re
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from xarray.testing import assert_identical

from orthocp_sklearn import OrthogonalCP
from orthocp_sklearn.datasets import from_table

from ...helpers import hide, normal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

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


@pytest.mark.parametrize(
    "codes",
    [
        ["1.1", "1.10"],
        ["1.1.1", "2.7.11.1"],
        ["marker 1", "marker 2"],
        ["Decile 2", "Decile 10"],
        ["9007199254740993", "12345678901234567891"],
    ],
)
def test_codes_that_look_like_numbers_or_dates_stay_names(codes):
    table = pd.DataFrame({"who": "A", "code": codes, "v": [1, 2]})
    assert list(from_table(table, sample="who", axes=["code"], value="v").code) == codes


def along(labels, **options):
    table = pd.DataFrame({"who": "A", "at": labels, "v": range(len(labels))})
    return from_table(table, sample="who", axes=["at"], value="v", **options)


@pytest.mark.parametrize(
    ("labels", "doubt"),
    [
        (["CO", "Co"], "both 'CO' and 'Co'"),
        (["W4", "W4."], "both 'W4' and 'W4.'"),
        (["Oct-4", "Sept 9"], "may be dates"),
        (["1.2.10", "3.1.11"], "may be dates"),
    ],
)
def test_labels_that_are_only_suspect_stay_as_typed_with_a_warning(labels, doubt):
    with pytest.warns(UserWarning, match=doubt):
        assert list(along(labels)["at"]) == labels
    assert list(along(pd.Categorical(labels, labels))["at"]) == labels


def test_a_row_that_looks_like_a_total_gets_a_warning():
    with pytest.warns(UserWarning, match="'person' has a row named 'Total'"):
        assert len(wide(WIDE + "Total,,W4,9,9\n")) == 3


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize(
    "pair", [(1, "1"), (1.0, " 1"), (2, "2.0"), (pd.Timestamp("2020"), "2020-01-01")]
)
def test_one_label_in_two_types_is_refused(pair, dtype):
    table = pd.DataFrame({"who": pd.Series(pair, dtype=dtype), "at": [0, 1], "v": 1})
    with pytest.raises(ValueError, match="'who' has both .* and the text"):
        from_table(table, sample="who", axes=["at"], value="v")


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        ([0.1 * 3, 0.3, 1], [0.3, 1]),
        ([0.1 * 3 - 0.3, 0, 0.5], [0, 0.5]),
        ([sum([0.1] * 100), 10, np.inf], [10, np.inf]),
        ([float(np.float32(0.3)), 0.3, 1], [0.3, 1]),
        ([0, 1e-18, 1e-17, 1e-9, 1e-3], None),
        ([1.7e9, 1.7e9 + 0.001, 1.7e9 + 1], None),
        ([1e15, 1e15 + 1], None),
    ],
)
def test_numbers_are_one_label_if_they_differ_only_by_rounding(labels, expected):
    assert along(labels, aggregate="sum")["at"].values.tolist() == (expected or labels)


def test_columns_fix_the_roles_in_every_batch():
    table = pd.read_csv(io.StringIO(WIDE)).assign(sample_no=range(4), age=[6, 6, 3, 3])
    options = {
        "sample": "person",
        "axes": ["test", "visit"],
        "columns": ["iron", "B12"],
    }
    X = from_table(table, **options)
    assert_identical(X, wide().assign_coords(age=("person", [3, 6])))
    steady = from_table(table.assign(iron=[1, 1, 2, 2], age=range(4)), **options)
    assert (list(steady.test), "age" in steady.coords) == (["B12", "iron"], False)


VALUES = normal(3, 2, 4)
PAIRS = pd.MultiIndex.from_product([["IgG1", "IgM"], [0, 4, 12, 20]])
SERA = pd.DataFrame(VALUES.reshape(3, 8), pd.Index(list("abc"), name="who"), PAIRS)
JOINED = SERA.set_axis([f"{a}_{b}" for a, b in PAIRS], axis=1)


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (JOINED, {"sep": "_"}),
        (JOINED.iloc[::-1, ::-1].reset_index(), {"sep": "_"}),
        (polars.from_pandas(JOINED.reset_index()), {"sep": "_"}),
        (JOINED.assign(row=range(3)), {"sep": "_", "columns": JOINED.columns}),
        (SERA, {}),
        (SERA.reset_index(), {}),
        (
            SERA.join(pd.DataFrame({("row", ""): range(3)}, SERA.index)),
            {"columns": PAIRS},
        ),
        (SERA.rename_axis(columns=["test", "day"]).swaplevel(axis=1), {}),
        (pd.read_csv(io.StringIO(SERA.to_csv()), header=[0, 1], index_col=0), {}),
        (
            pd.read_csv(
                io.StringIO(SERA.reset_index().to_csv(index=False)), header=[0, 1]
            ),
            {},
        ),
    ],
)
def test_headings_can_hold_several_axes(table, options):
    before = list(table.columns)
    X = from_table(table, sample="who", axes=["test", "day"], **options)
    np.testing.assert_allclose(X, VALUES)
    assert [X[dim].values.tolist() for dim in X.dims] == [
        list("abc"),
        *map(list, PAIRS.levels),
    ]
    assert list(table.columns) == before


def test_split_headings_go_beside_an_axis_that_is_a_column():
    table = pd.concat([JOINED.assign(site="x"), 2 * JOINED[1:]]).fillna({"site": "y"})
    X = from_table(
        table.drop(columns="IgM_4"),
        sample="who",
        axes=["test", "site", "day"],
        sep="_",
        fill_value=0,
    )
    expected = np.stack([VALUES, VALUES * [[[0]], [[2]], [[2]]]], axis=2)
    expected[:, 1, :, 1] = np.nan  # nobody's was measured
    assert_array_equal(X, expected)


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        (JOINED, {}, 'pass sep="_"'),
        (JOINED.assign(age=1), {"sep": "_"}, "'age' has 1 part.*columns="),
        (JOINED.assign(IgG_1_4=1), {"sep": "_"}, "'IgG_1_4' has 3 part"),
        (JOINED.rename_axis(None), {"sep": "_"}, r"rename_axis\('who'\)"),
        (JOINED, {"sep": "_", "columns": ["IgA_0"]}, r"\['IgA_0'\], which the table"),
        (JOINED, {"sep": "_", "columns": []}, "one or more"),
        (JOINED, {"sep": "_", "value": "IgM_0"}, "value is for a long table"),
        (JOINED, {"sep": ""}, "sep must be"),
        (SERA, {"fill_value": "0"}, "fill_value must be"),
    ],
)
def test_mistakes_in_the_options_are_named(table, options, cause):
    with pytest.raises(ValueError, match=cause):
        from_table(table, sample="who", axes=["test", "day"], **options)


def test_several_columns_can_name_a_sample_together():
    table = pd.read_csv(io.StringIO(WIDE)).assign(site=list("BBAA"), id=1)
    X = from_table(
        table.set_index("site"), sample=["site", "id"], axes=["test", "visit"]
    )
    assert_array_equal(X, EXPECTED)
    assert (list(X.site), list(X.id), list(X.person)) == (
        list("AB"),
        [1, 1],
        ["P2", "P10"],
    )
    weights = pd.Series([1, 0], pd.MultiIndex.from_tuples([("B", 1), ("A", 1)]))
    model = OrthogonalCP(1).set_output(transform="pandas").fit(X, sample_weight=weights)
    assert model.factors_[0][0] == 0 != model.factors_[0][1]
    assert list(model.transform(X).index) == [("A", 1), ("B", 1)]


def test_absent_counts_can_be_zeros_while_empty_cells_stay_gaps():
    counts = np.random.default_rng(0).poisson(0.15, (40, 12, 1)).astype(float)
    counts[:, 0], counts[0, 1] = 1, np.nan
    rows = [(*at, counts[at]) for at in zip(*np.nonzero(counts), strict=True)]
    table = pd.DataFrame(rows, columns=["plot", "species", "year", "n"])
    options = {"sample": "plot", "axes": ["species", "year"], "value": "n"}
    assert_array_equal(from_table(table, **options, fill_value=0), counts)
    with pytest.warns(UserWarning, match="'species'.*fill_value=0"):
        from_table(table, **options)


def test_days_that_few_samples_share_get_advice_that_works():
    generator = np.random.default_rng(0)
    days = generator.integers(0, 20, (60, 2)) + np.array([0, 180])
    levels = np.repeat(normal(60, 1), 2, axis=0) * normal(8) + 0.05 * normal(120, 8)
    table = pd.DataFrame(levels).assign(who=np.arange(120) // 2, day=days.ravel())
    options = {"sample": "who", "axes": ["test", "day"]}
    with pytest.warns(UserWarning, match="labels of 'day'") as caught:
        from_table(table, **options)
    advice = re.search(r"table\[.*?4\)", str(caught[0].message))[0]
    exec(advice, {"table": table, "pandas": pd})
    X = from_table(table, **options, aggregate="mean")
    assert OrthogonalCP(1, center=True).fit(X).explained_variance_ratio_[0] > 0.98


def test_header_rows_go_by_those_names_that_match():
    table = SERA.rename_axis(columns=["test", "when"])
    X = from_table(table, sample=table.index.name, axes=["day", "test"])
    assert set(X.test.values) == set(table.columns.get_level_values("test"))


def in_each_library(**columns):
    """Return one Arrow table as Arrow-backed pandas, nullable pandas and polars."""
    table = pa.table(columns)
    nullable = {pa.int64(): pd.Int64Dtype()}.get
    return [
        table.to_pandas(types_mapper=pd.ArrowDtype),
        table.to_pandas(types_mapper=nullable),
        polars.from_arrow(table),
    ]


def with_nulls(values):
    return st.lists(st.none() | values, min_size=6, max_size=6).filter(any)


DAYS = [datetime(2024, 3, day, tzinfo=UTC) for day in (30, 31, 29)]
IDS = {"text": ["p10", " p2", "é"], "long": [2**60 + 2, 2**60 + 1, 7], "times": DAYS}
VISITS = [["W12", "W4"], [1.5, -1.0], [3, 2], DAYS[:2], [d.date() for d in DAYS[:2]]]


@given(
    ids=st.sampled_from(list(IDS.values())),
    visits=st.sampled_from(VISITS),
    whole=with_nulls(st.integers(-9, 9)),
    real=with_nulls(st.floats(-9, 9)),
    flag=with_nulls(st.booleans()),
    trait=st.sampled_from([["a", "b"], [2**60 + 1, 2], [True, False], DAYS[:2]]),
    empty_row=st.booleans(),
)
def test_every_library_gives_the_same_tensor(
    ids, visits, whole, real, flag, trait, empty_row
):
    measured = {"flag": flag, "real": real, "whole": whole}
    columns = {"who": ids * 2, "at": visits * 3, "trait": [*trait, None] * 2} | measured
    if empty_row:
        columns = {name: [None, *cells] for name, cells in columns.items()}
    first, *others = (
        from_table(table, sample="who", axes=["test", "at"], columns=list(measured))
        for table in in_each_library(**columns)
    )
    assert (first.shape, int(first.trait.count())) == ((3, 3, 2), 2)
    for name, cells in measured.items():
        found = first.sel(test=name).values.ravel()
        assert_array_equal(np.sort(found), np.sort(np.array(cells, float)))
    for other in others:
        assert_identical(other, first)


def test_long_ids_stay_apart_beside_an_empty_row():
    ids = [2**60 + 1, 2**60 + 2]
    for table in in_each_library(who=[*ids, None], at=[0, 0, None], v=[1, 2, None]):
        X = from_table(table, sample="who", axes=["at"], value="v", aggregate="mean")
        assert (X.who.values.tolist(), X.values.tolist()) == (ids, [[1], [2]])


def test_a_true_or_false_column_with_a_blank_is_a_measurement():
    text = "who,at,iron,fever\nA,0,1,True\nA,1,2,False\nB,0,3,\nB,1,4,True\n"
    forms = text, text.replace(",", ", ")
    for read, form in itertools.product([pd.read_csv, polars.read_csv], forms):
        X = from_table(read(io.StringIO(form)), sample="who", axes=["test", "at"])
        assert_array_equal(X.sel(test="fever"), [[1, 0], [np.nan, 1]])


def test_iso_times_are_read_across_a_change_to_summer_time():
    X = along(["2024-03-31T12:00+02:00", "2024-03-30T12:00+01:00"])
    assert_array_equal(
        X["at"], pd.to_datetime(["2024-03-30 11:00", "2024-03-31 10:00"])
    )
    with pytest.raises(ValueError, match="a date that cannot be read"):
        along(["2024-03-31T12:00+02:00", "2024-03-30T12:00"])


@pytest.mark.parametrize("cells", [[[1], [2, 3]], [{"a": 1}, {"a": 2}]])
def test_a_column_of_lists_is_dropped_unless_it_is_asked_for(cells):
    for table in in_each_library(who=["A", "B"], v=[1, 2], notes=cells):
        X = from_table(table, sample="who", axes=["test"])
        assert (list(X.coords), list(X.test)) == (["who", "test"], ["v"])
        with pytest.raises(ValueError, match="'notes' holds lists"):
            from_table(table, sample="who", axes=["notes"], value="v")


@pytest.mark.parametrize(
    "dates",
    [
        ["2021/03/10", "2021/3/2"],
        ["10 Mar 2021", "2-March-2021"],
        ["Mar 10th, 2021", "march 2 2021"],
        ["2021.03.10 0:00", "02MAR2021"],
    ],
)
def test_dates_that_are_not_ambiguous_are_read(dates):
    assert list(along(dates).to_series().index.get_level_values(-1).day) == [2, 10]


def test_a_month_beyond_twelve_is_not_taken_for_the_day():
    with pytest.raises(ValueError, match="a date that cannot be read"):
        along(["2021/13/01", "2021/12/01"])


@pytest.mark.parametrize("number", [7, 2**100])
def test_an_unused_column_of_128_bit_integers_is_dropped(number):
    table = polars.DataFrame({"who": ["a", "a"], "day": [0, 1], "v": [1.0, 2.0]})
    table = table.with_columns(key=polars.Series([number, 1], dtype=polars.Int128))
    X = from_table(table, sample="who", axes=["day"], value="v")
    assert (set(X.coords), X.values.tolist()) == ({"who", "day"}, [[1, 2]])


@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("kind", [pa.string(), pa.string_view()])
def test_an_arrow_dictionary_keeps_its_order_as_a_categorical_does(kind, ordered):
    labels, order = pa.array(["pre", "post"], kind), [1, 0]
    visits = pa.DictionaryArray.from_arrays([1, 0], labels, ordered=ordered)
    assert along(pd.arrays.ArrowExtensionArray(visits)).values.tolist() == [order]


def after_the_advice(table, **options):
    """Run the code on the last line of the error, and return the table."""
    with pytest.raises(ValueError) as caught:
        from_table(table, sample="person", axes=["species", "day"], **options)
    exec(str(caught.value).splitlines()[-1], names := {"table": table})
    return names["table"], str(caught.value)


@pytest.mark.parametrize("options", [{}, {"sep": "_"}])
@pytest.mark.parametrize("species", ["a column", "the index", "an unnamed index"])
def test_species_in_the_rows_get_advice_that_transposes(species, options):
    table = pd.DataFrame(
        np.arange(8).reshape(2, 4),
        pd.Index(
            ["E_coli", "S_mitis"], name=None if "unnamed" in species else "species"
        ),
        ["602_3", "602_10", "603_3", "603_10"],
    )
    table = table.reset_index() if species == "a column" else table
    table, message = after_the_advice(table, **options)
    X = from_table(table, sample="person", axes=["species", "day"])
    assert X.sel(person="603", species="S_mitis", day=10) == 7
    assert X.shape == (2, 2, 2)
    assert species != "the index" or "rename_axis" not in message


@pytest.mark.parametrize("library", [pd, polars])
def test_headings_with_the_separator_inside_get_one_line_that_renames_them(library):
    name = "s__Vagococcus_lutrae"
    columns = {
        "person": ["A"],
        "diet_group": ["x"],
        f"{name}_3": [1],
        f"{name}_10": [2],
    }
    table, message = after_the_advice(library.DataFrame(columns), sep="_")
    sep = re.search("pass sep='(.)'", message)[1]
    X = from_table(table, sample="person", axes=["species", "day"], sep=sep)
    assert (X.sel(species=name, day=10), X.diet_group) == (2, "x")


@pytest.mark.parametrize("last", [date(9999, 12, 31), pd.Timestamp("2030", tz="CET")])
def test_dates_of_any_kind_can_be_coordinates_of_the_samples(last):
    ends = pd.Series([date(2020, 1, 1), last, None], dtype=object)
    table = pd.DataFrame({"who": list("abc"), "end": ends, "v": [1, 2, 3]})
    found = from_table(table, sample="who", axes=["test"]).end.values
    assert found[0] == np.datetime64("2020-01-01") < found[1]
    assert np.isnat(found[2])


def test_a_categorical_of_true_and_false_names_groups_and_is_no_measurement():
    table = pd.DataFrame({"who": [1, 2], "ill": pd.Categorical([True, False]), "v": 1})
    X = from_table(table, sample="who", axes=["test"])
    assert (list(X.test), list(X.ill)) == (["v"], [True, False])
